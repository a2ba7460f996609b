import { isAscii } from "node:buffer";
import { type DescMessage, fromBinary, type Message } from "@bufbuild/protobuf";
import type { Json } from "../../api/decode-json.js";
import { emptyMessage, fieldsOf } from "../../api/fields.js";

/**
 * A request from protobuf's wire format. Checks send only flags and short ASCII text, whose tags and lengths take 1
 * byte each, and those are read directly. Anything else goes to protobuf-es. `encode-binary.ts` says what this
 * saves.
 */
export const decodeBinary = (schema: DescMessage, bytes: Buffer): Message =>
  (isAscii(bytes) && decodeShort(schema, bytes.toString("latin1"))) ||
  fromBinary(schema, bytes, { readUnknownFields: false });

function decodeShort(schema: DescMessage, text: string): Message | undefined {
  const message: Message & Json = emptyMessage(schema);
  const fields = fieldsOf(schema);
  for (let at = 0; at < text.length; ) {
    const tag = text.charCodeAt(at++);
    const next = text.charCodeAt(at++);
    const field = fields.find(({ desc }) => desc.number === tag >> 3);
    const isText = field?.kind === "string" && (tag & 7) === 2;
    const isFlag = field?.kind === "bool" && (tag & 7) === 0 && !field.list;
    const end = isText ? at + next : at;
    if (!(isText || isFlag) || !(end <= text.length)) return undefined;
    if (field.list) (message[field.key] as string[]).push(text.slice(at, end));
    else message[field.key] = isText ? text.slice(at, end) : next !== 0;
    at = end;
  }
  return message;
}
