import { codeToHttpStatus, errorToJsonBytes } from "@connectrpc/connect/protocol-connect";
import type { Rpc } from "../../api/rpcs.js";
import type { CallPath } from "../call.js";
import { type Exchange, type Request, send } from "../http/exchange.js";
import { encodeBinary } from "./encode-binary.js";
import { toConnectError } from "./errors.js";
import { readMessage } from "./read-message.js";

const BINARY = { framed: false, json: false };

/** Whether a request is a unary, binary, uncompressed Connect call with nothing to negotiate. */
export const fitsShortLane = ({ method, headers }: Request) =>
  method === "POST" &&
  headers["content-type"] === "application/proto" &&
  headers["content-encoding"] === undefined &&
  /^[1-9]\d{0,8}$/.test(String(headers["connect-timeout-ms"] ?? 1));

/**
 * The proxy's hot path. It gives the adapter's answers without the adapter's Headers objects,
 * abort signals and async iterators, which cost several times as much as the call itself.
 */
export async function shortLane(rpc: Rpc, calls: CallPath, exchange: Exchange): Promise<void> {
  try {
    const { reply } = await calls.call(rpc, "connect", exchange, () =>
      readMessage(exchange.request, BINARY, rpc),
    );
    send(exchange, 200, { "content-type": "application/proto" }, encodeBinary(rpc.method.output, reply));
  } catch (thrown) {
    const error = toConnectError(thrown);
    const headers = { ...Object.fromEntries(error.metadata), "content-type": "application/json" };
    send(exchange, codeToHttpStatus(error.code), headers, errorToJsonBytes(error, undefined));
  }
}
