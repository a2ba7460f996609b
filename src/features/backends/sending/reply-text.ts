import type { IncomingHttpHeaders } from "node:http";
import { brotliDecompressSync, constants, unzipSync } from "node:zlib";
import { toStorable } from "../../../core/text.js";

/** How much of a backend's reply is stored. */
export const KEPT_BYTES = 1024;

/** The start of a reply as readable text, whatever its compression and character set. */
export function replyText(start: Buffer, headers: IncomingHttpHeaders): string {
  if (start.length === 0) return "";
  const bytes = decompress(start.subarray(0, KEPT_BYTES), headers["content-encoding"]?.trim().toLowerCase());
  if (!bytes) return "[The reply is compressed, and its start could not be read]";
  const charset = /charset="?([\w-]+)/i.exec(headers["content-type"] ?? "")?.[1];
  return toStorable(decoderFor(charset).decode(bytes.subarray(0, KEPT_BYTES)));
}

/** Only the start of the stream is here, so the decompressor is told not to expect its end. */
function decompress(bytes: Buffer, encoding: string | undefined): Buffer | undefined {
  const maxOutputLength = 2 ** 21;
  try {
    if (encoding === "br")
      return brotliDecompressSync(bytes, { maxOutputLength, finishFlush: constants.BROTLI_OPERATION_FLUSH });
    const isGzip = bytes[0] === 0x1f && bytes[1] === 0x8b;
    if (!isGzip && (!encoding || encoding === "identity")) return bytes;
    return unzipSync(bytes, { maxOutputLength, finishFlush: constants.Z_SYNC_FLUSH });
  } catch {
    return undefined;
  }
}

const utf8 = new TextDecoder();

function decoderFor(charset: string | undefined) {
  try {
    return charset ? new TextDecoder(charset) : utf8;
  } catch {
    return utf8;
  }
}
