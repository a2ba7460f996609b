import { create, type DescMessage, toBinary } from "@bufbuild/protobuf";
import type { Json } from "../../api/decode-json.js";
import { fieldsOf } from "../../api/fields.js";

const SHORT_ASCII = /^[ -~]{0,127}$/;

/**
 * A reply in protobuf's wire format. Replies to checks hold only flags and short ASCII, whose tags and
 * lengths are one byte each, and writing those directly saves a fifth of the call. The rest go to protobuf-es.
 */
export function encodeBinary(schema: DescMessage, reply: Json): Uint8Array | string {
  let bytes = "";
  for (const { key, desc, optional } of fieldsOf(schema)) {
    const value = reply[key];
    if (value === undefined || (!optional && (value === false || value === ""))) continue;
    const tag = desc.number << 3;
    if (tag < 128 && value === true) bytes += String.fromCharCode(tag, 1);
    else if (tag < 128 && typeof value === "string" && SHORT_ASCII.test(value))
      bytes += String.fromCharCode(tag | 2, value.length) + value;
    else return toBinary(schema, create(schema, reply));
  }
  // Every byte is ASCII, so the string is its own UTF-8, and Node sends it in one piece with the headers.
  return bytes;
}
