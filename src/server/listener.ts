import { once } from "node:events";
import http from "node:http";
import http2 from "node:http2";
import net, { type AddressInfo, type Socket } from "node:net";
import type { Duplex } from "node:stream";
import { setTimeout as sleep } from "node:timers/promises";
import tls from "node:tls";
import { ApiError, invalid, messageOf } from "../core/errors.js";
import { READ_TIMEOUT_MS, tooSlow } from "../transport/body.js";
import { errorBody, type Request, type Response } from "../transport/exchange.js";
import type { Settings } from "./settings.js";

/** Longer than load balancers keep an idle connection, so that they are the ones to close it. */
const IDLE_MS = 120_000;
const MAX_CONNECTIONS = 10_000;
const MAX_HEADER_BYTES = 16 * 1024;
const CLOSE_DEADLINE_MS = 20_000;
/** How long a kept-alive connection gets to make one last request, and hear "Connection: close". */
const LAST_CALL_MS = 250;

/** One port for HTTP/1.1 and HTTP/2, all in cleartext or all in TLS. */
export async function listen(settings: Settings, handle: (request: Request, response: Response) => void) {
  const sockets = new Set<Socket>();
  const undecided = new Set<Socket>();
  const sessions = new Set<http2.ServerHttp2Session>();
  let closing = false;

  const http1Server = createHttp1((request, response) => {
    if (closing) response.setHeader("connection", "close");
    handle(request, response);
  });
  const http2Server = createHttp2(handle).on("session", (session) => {
    sessions.add(session);
    session.once("close", () => sessions.delete(session));
    session.setTimeout(IDLE_MS, () => session.close());
  });

  /** HTTP/2 opens with "PRI", which is no method of HTTP/1.1. */
  function accept(socket: Socket) {
    const drop = () => socket.destroy();
    undecided.add(socket);
    socket.on("error", drop).once("close", () => undecided.delete(socket));
    socket.setTimeout(IDLE_MS, drop);
    socket.on("readable", function decide() {
      const start: Buffer | null = socket.read(3);
      if (!start) return;
      if (start.length < 3) return void drop();
      socket.off("readable", decide).off("timeout", drop).setTimeout(0).unshift(start);
      undecided.delete(socket);
      const isHttp1 = start.toString() !== "PRI";
      socket.allowHalfOpen = isHttp1;
      (isHttp1 ? http1Server : http2Server).emit("connection", socket);
    });
  }

  const server = createFront(settings, accept).on("connection", (socket: Socket) => {
    sockets.add(socket);
    socket.once("close", () => sockets.delete(socket));
  });
  server.maxConnections = MAX_CONNECTIONS;
  await once(server.listen({ host: settings.host, port: settings.port, backlog: 4096 }), "listening").catch(
    (error) => {
      throw new Error(`Cannot listen at this HOST and PORT: ${messageOf(error)}`);
    },
  );
  // A failed accept, as when file descriptors run out, costs that connection alone.
  server.on("error", () => {});
  // This is what starts its checks for slow requests and its list of idle connections.
  http1Server.emit("listening");

  return {
    url: urlOf(server.address() as AddressInfo, settings),

    /** Stops accepting, lets the calls in flight finish, and cuts off whatever is left at the deadline. */
    async close(): Promise<void> {
      closing = true;
      server.close();
      const start = performance.now();
      while (sockets.size > 0 && performance.now() - start < CLOSE_DEADLINE_MS) {
        for (const session of sessions) session.close();
        if (performance.now() - start > LAST_CALL_MS) {
          http1Server.closeIdleConnections();
          for (const socket of undecided) socket.destroy();
        }
        await sleep(25);
      }
      for (const socket of sockets) socket.destroy();
      http1Server.close();
    },
  };
}

function createFront({ tlsCert: cert, tlsKey: key }: Settings, accept: (socket: Socket) => void): net.Server {
  if (!cert) return net.createServer({ noDelay: true }, accept);
  try {
    const options = {
      cert,
      key,
      noDelay: true,
      ALPNProtocols: ["h2", "http/1.1"],
      handshakeTimeout: READ_TIMEOUT_MS,
    };
    return tls.createServer(options, accept).on("tlsClientError", (_error, socket) => socket.destroy());
  } catch (error) {
    throw new Error(
      `MANAGER_TLS_CERT and MANAGER_TLS_KEY must be a certificate and its key: ${messageOf(error)}`,
    );
  }
}

function createHttp1(handle: http.RequestListener): http.Server {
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

function createHttp2(handle: (request: Request, response: Response) => void): http2.Http2Server {
  const settings = { maxConcurrentStreams: 256, maxHeaderListSize: MAX_HEADER_BYTES };
  return http2.createServer({ settings }, (request, response) => {
    const { stream } = request;
    // A client that is still sending a refused body gets a moment to read the reply, and is then told to stop.
    stream.once(
      "finish",
      () => stream.readableEnded || stream.endAfterHeaders || setTimeout(() => stream.close(), 1000).unref(),
    );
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

function urlOf({ port }: AddressInfo, { host, tlsCert }: Settings): string {
  const name = host === "0.0.0.0" || host === "::" ? "127.0.0.1" : net.isIPv6(host) ? `[${host}]` : host;
  return `${tlsCert ? "https" : "http"}://${name}:${port}`;
}
