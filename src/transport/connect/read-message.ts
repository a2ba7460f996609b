import type { DescMessage, Message } from "@bufbuild/protobuf";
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

function unframe(body: Buffer, encoding: string | undefined, limit: number): Buffer {
  const message = body.subarray(FRAME_HEADER_BYTES);
  if (body.length < FRAME_HEADER_BYTES || body.readUInt32BE(1) !== message.length || body.readUInt8() > 1) {
    throw invalid("The request body must be exactly one gRPC message");
  }
  return body.readUInt8() === 1 ? decompress(message, encoding, limit) : message;
}
