import { create, type DescMessage, toBinary } from "@bufbuild/protobuf";
import type { Json } from "../../api/decode-json.js";
import { fieldsOf } from "../../api/fields.js";
import { isEmpty } from "../../core/objects.js";

const SHORT_ASCII = /^[ -~]{0,127}$/;

/**
 * A reply in protobuf's wire format. Replies to checks hold only flags, small numbers and short ASCII, whose tags
 * and lengths take 1 byte each, and those are written directly. Anything else goes to protobuf-es. With protobuf-es
 * for all requests and replies, the same processor time serves about 10% fewer gRPC checks and 20% fewer Connect
 * checks.
 */
export function encodeBinary(schema: DescMessage, reply: Json): Uint8Array | string {
  let bytes = "";
  let isAscii = true;
  for (const { key, desc, optional, list, kind } of fieldsOf(schema)) {
    const value = reply[key];
    if (value === undefined || (!optional && !value) || (kind === "map" && isEmpty(value))) continue;
    const tag = desc.number << 3;
    if (tag >= 128) return toBinary(schema, create(schema, reply));
    if (value === true) {
      bytes += String.fromCharCode(tag, 1);
    } else if (typeof value === "number" && value >= 128 && value < 16_384) {
      bytes += String.fromCharCode(tag, (value & 127) | 128, value >> 7);
      isAscii = false;
    } else {
      for (const text of list ? (value as unknown[]) : [value]) {
        if (typeof text !== "string" || !SHORT_ASCII.test(text))
          return toBinary(schema, create(schema, reply));
        bytes += String.fromCharCode(tag | 2, text.length) + text;
      }
    }
  }
  // An ASCII string is its own UTF-8, and Node sends it in one piece with the headers.
  return isAscii ? bytes : Buffer.from(bytes, "latin1");
}

/** A gRPC message: a flag, a length and the bytes. */
export function frame(message: Uint8Array | string, isCompressed = false): Uint8Array {
  const framed = Buffer.allocUnsafe(5 + message.length);
  framed.writeUInt32BE(message.length, framed.writeUInt8(Number(isCompressed)));
  if (typeof message === "string") framed.write(message, 5, "latin1");
  else framed.set(message, 5);
  return framed;
}
