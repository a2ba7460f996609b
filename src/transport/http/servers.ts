import http from "node:http";
import http2 from "node:http2";
import type { Duplex } from "node:stream";
import { ApiError, invalid } from "../../core/errors.js";
import { READ_TIMEOUT_MS, tooSlow } from "./body.js";
import { errorBody, type Request, type Response } from "./exchange.js";

/** Longer than load balancers keep an idle connection, so that they are the ones to close it. */
export const IDLE_MS = 120_000;
const MAX_HEADER_BYTES = 16 * 1024;

export function createHttp1(handle: http.RequestListener): http.Server {
  const limits = {
    keepAliveTimeout: IDLE_MS,
    headersTimeout: READ_TIMEOUT_MS,
    // Later than the body reader's own deadline. This one ends a refused body that keeps coming.
    requestTimeout: READ_TIMEOUT_MS + 5000,
    connectionsCheckingInterval: 1000,
    maxHeaderSize: MAX_HEADER_BYTES,
    requireHostHeader: false,
  };
  const server = http.createServer(limits, handle).on("clientError", refuse).on("checkExpectation", handle);
  // A client such as netcat ends its side after the request, and still waits for the reply.
  return Object.assign(server, { httpAllowHalfOpen: true });
}

export function createHttp2(handle: (request: Request, response: Response) => void): http2.Http2Server {
  const settings = { maxConcurrentStreams: 256, maxHeaderListSize: MAX_HEADER_BYTES };
  return http2.createServer({ settings }, (request, response) => {
    const { stream } = request;
    // A client that is still sending a refused body gets a moment to read the reply, and is then told to stop.
    stream.once("finish", () => {
      if (!stream.readableEnded && !stream.endAfterHeaders) setTimeout(() => stream.close(), 1000).unref();
    });
    // Node keeps a stream for ever, and so its socket, if the client closes it while a write is under way.
    const watch = setInterval(() => stream.closed && stream.destroy(), 1000);
    stream.once("close", () => clearInterval(watch));
    handle(request, response);
  });
}

/** Answers what the HTTP/1.1 parser gave up on, in the same shape as any other error. */
function refuse({ code }: NodeJS.ErrnoException, socket: Duplex): void {
  let error = invalid("The request is not valid HTTP");
  if (code === "ERR_HTTP_REQUEST_TIMEOUT") error = tooSlow();
  if (code === "HPE_HEADER_OVERFLOW")
    error = new ApiError("HEADERS_TOO_LARGE", "The headers are over the limit of 16 KiB");
  const body = JSON.stringify(errorBody(error));
  const head = `HTTP/1.1 ${error.status} ${http.STATUS_CODES[error.status]}\r\nconnection: close\r\ncontent-type: application/json`;
  if (socket.writable) socket.write(`${head}\r\ncontent-length: ${body.length}\r\n\r\n${body}`);
  socket.destroy();
}
