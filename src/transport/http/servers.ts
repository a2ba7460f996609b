import http from "node:http";
import http2 from "node:http2";
import type { Duplex } from "node:stream";
import { ApiError, invalid } from "../../core/errors.js";
import { inTurns } from "../../core/in-turns.js";
import { READ_TIMEOUT_MS, tooSlow } from "./body.js";
import { errorBody, type Request, type Response, type Stream } from "./exchange.js";

const MAX_HEADER_BYTES = 16 * 1024;

export function createHttp1(keepAliveTimeout: number, handle: http.RequestListener): http.Server {
  const limits = {
    keepAliveTimeout,
    headersTimeout: READ_TIMEOUT_MS,
    // This ends a refused body that keeps coming. It is later than the body reader's own deadline, which gives a
    // better error.
    requestTimeout: READ_TIMEOUT_MS + 5000,
    connectionsCheckingInterval: 1000,
    maxHeaderSize: MAX_HEADER_BYTES,
    requireHostHeader: false,
  };
  const server = http.createServer(limits, handle).on("clientError", refuse).on("checkExpectation", handle);
  // A client such as netcat ends its side after the request, and still waits for the reply.
  // And Node would drop headers past its count in silence, a second Authorization among them.
  return Object.assign(server, { httpAllowHalfOpen: true, maxHeadersCount: 0 });
}

export function createHttp2(handle: (request: Request, response: Response) => void): http2.Http2Server {
  const settings = { maxConcurrentStreams: 256, maxHeaderListSize: MAX_HEADER_BYTES };
  const open = new Set<Stream>();
  const answered = new WeakSet<Stream>();
  const handleInTurn = inTurns((stream: Stream) => handle(stream, stream));
  let isSweeping = false;

  function sweep() {
    for (const stream of open) {
      // Node keeps a stream for ever, and so its socket, if the client closes it while a write is under way.
      if (stream.closed) stream.destroy();
      // A client that is still sending a refused body gets a moment to read the reply, and is then told to stop.
      else if (answered.has(stream)) stream.close();
      else if (stream.writableFinished) answered.add(stream);
    }
    isSweeping = open.size > 0;
    if (isSweeping) setTimeout(sweep, 1000).unref();
  }

  function forget(this: Stream) {
    open.delete(this);
  }

  function accept(stream: Stream, headers: http2.IncomingHttpHeaders, _flags: number, rawHeaders: string[]) {
    stream.method = headers[":method"];
    stream.url = headers[":path"];
    stream.headers = headers;
    stream.rawHeaders = rawHeaders;
    open.add(stream.on("error", ignore).on("close", forget));
    if (!isSweeping) setTimeout(sweep, 1000).unref();
    isSweeping = true;
    if (headers.expect === "100-continue" && !stream.closed) stream.additionalHeaders({ ":status": 100 });
    handleInTurn(stream);
  }
  return http2.createServer({ settings }).on("stream" as string, accept);
}

const ignore = () => {};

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
