import type { DescMessage, Message } from "@bufbuild/protobuf";
import { Code } from "@connectrpc/connect";
import { decodeJson, parseJsonObject } from "../../api/decode-json.js";
import { invalid } from "../../core/errors.js";
import { decompress, readBody } from "../http/body.js";
import type { Request } from "../http/exchange.js";
import { decodeBinary } from "./decode-binary.js";

const FRAME_HEADER_BYTES = 5;

export interface Format {
  /** gRPC and gRPC-Web put a flag and a length before the message. */
  framed: boolean;
  json: boolean;
}

export const formatOf = ({ headers: { "content-type": type = "" } }: Request): Format => ({
  framed: /^application\/grpc/i.test(type),
  json: /^[^;]*json/i.test(type),
});

/** Reads the one message of a unary Connect, gRPC or gRPC-Web request. */
export async function readMessage(
  request: Request,
  { framed, json }: Format,
  { method, maxBytes, lenient }: { method: { input: DescMessage }; maxBytes: number; lenient: boolean },
): Promise<Message> {
  const body = await readBody(request, maxBytes + (framed ? FRAME_HEADER_BYTES : 0));
  const bytes = framed ? unframe(body, request.headers["grpc-encoding"]?.toString(), maxBytes) : body;
  if (json) return decodeJson(method.input, parseJsonObject(bytes), lenient);
  try {
    return decodeBinary(method.input, bytes);
  } catch {
    throw invalid(`The request body is not a valid ${method.input.typeName}`);
  }
}

/** The codes are those that gRPC's specification gives for each fault. */
function unframe(body: Buffer, encoding: string | undefined, limit: number): Buffer {
  const message = body.subarray(FRAME_HEADER_BYTES);
  const length = body.length < FRAME_HEADER_BYTES ? Number.NaN : body.readUInt32BE(1);
  if (length !== message.length || body.readUInt8() > 1) {
    const isNoneOrSeveral = body.length === 0 || length < message.length;
    throw invalid(
      "The request body must be exactly one gRPC message",
      isNoneOrSeveral ? Code.Unimplemented : undefined,
    );
  }
  if (body.readUInt8() === 0) return message;
  if (!encoding || encoding === "identity")
    throw invalid(
      "The message is marked as compressed, but grpc-encoding names no compression",
      Code.Internal,
    );
  return decompress(message, encoding, limit);
}
