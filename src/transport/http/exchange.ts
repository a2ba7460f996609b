import type { IncomingMessage, OutgoingHttpHeaders, ServerResponse } from "node:http";
import type { Http2ServerRequest, Http2ServerResponse } from "node:http2";
import type { ApiError } from "../../core/errors.js";

export type Request = IncomingMessage | Http2ServerRequest;
export type Response = ServerResponse | Http2ServerResponse;

/** One HTTP request and its response, over either version of HTTP. */
export interface Exchange {
  request: Request;
  response: Response;
  /** Appears in the log and in the `x-request-id` header. */
  id: string;
  path: string;
  /** Without the question mark. */
  query: string;
}

/** Answers an exchange. An error that it throws is rendered as REST renders errors. */
export type Endpoint = (exchange: Exchange) => Promise<void> | void;

// Replies leave together at the end of the event loop's turn. A write that has to wake the peer costs
// more than a whole cached check, and a burst wakes it once: half as many checks again each second.
const unsent: [ServerResponse, string | Uint8Array][] = [];

function flush(): void {
  for (const [response, body] of unsent.splice(0)) response.end(body);
}

/** Takes over `headers`. */
export function send(
  { response, id }: Exchange,
  status: number,
  headers: OutgoingHttpHeaders,
  body: string | Uint8Array,
) {
  // Answering a stream that the client has reset would throw.
  if ("stream" in response && response.stream.closed) return;
  headers["content-length"] = Buffer.byteLength(body);
  headers["cache-control"] = "no-store";
  headers["x-request-id"] = id;
  (response as ServerResponse).writeHead(status, headers);
  if (unsent.push([response as ServerResponse, body]) === 1) setImmediate(flush);
}

export function sendJson(exchange: Exchange, status: number, json: unknown, headers?: OutgoingHttpHeaders) {
  send(exchange, status, { "content-type": "application/json", ...headers }, JSON.stringify(json));
}

export const errorBody = ({ message, reason, status }: ApiError) => ({
  error: message,
  code: reason,
  status,
});
