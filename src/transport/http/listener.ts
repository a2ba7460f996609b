import { createPrivateKey, X509Certificate } from "node:crypto";
import { once } from "node:events";
import type http2 from "node:http2";
import net, { type AddressInfo, type Socket } from "node:net";
import { setTimeout as sleep } from "node:timers/promises";
import tls from "node:tls";
import { messageOf } from "../../core/errors.js";
import { READ_TIMEOUT_MS } from "./body.js";
import type { Request, Response } from "./exchange.js";
import { createHttp1, createHttp2 } from "./servers.js";

/** PEM text. */
export interface Certificate {
  tlsCert?: string;
  tlsKey?: string;
}

/** With a certificate, the port speaks TLS only. */
export interface ListenOptions extends Certificate {
  host: string;
  port: number;
  /** How long an idle connection is kept, in milliseconds. */
  keepAlive: number;
}

const MAX_CONNECTIONS = 10_000;
const CLOSE_DEADLINE_MS = 20_000;
/** How long a kept-alive connection gets to make one last request, and hear "Connection: close". */
const LAST_CALL_MS = 250;

/** One port for HTTP/1.1 and HTTP/2, all in cleartext or all in TLS. */
export async function listen(
  options: ListenOptions,
  answer: (request: Request, response: Response) => Promise<unknown>,
) {
  const { host, port, keepAlive } = options;
  const sockets = new Set<Socket>();
  const undecided = new Set<Socket>();
  const sessions = new Set<http2.ServerHttp2Session>();
  let closing = false;
  // Counted apart from the sockets, since a call goes on after its client has left.
  let calls = 0;
  const endCall = () => calls--;

  function handle(request: Request, response: Response) {
    calls++;
    answer(request, response).then(endCall);
  }

  const http1Server = createHttp1(keepAlive, (request, response) => {
    if (closing) response.setHeader("connection", "close");
    handle(request, response);
  });
  const http2Server = createHttp2(handle).on("session", (session) => {
    sessions.add(session);
    session.once("close", () => sessions.delete(session));
    session.setTimeout(keepAlive, () => session.close());
  });

  /** HTTP/2 opens with "PRI", which is no method of HTTP/1.1. */
  function accept(socket: Socket) {
    const drop = () => socket.destroy();
    undecided.add(socket);
    socket.on("error", drop).once("close", () => undecided.delete(socket));
    socket.setTimeout(keepAlive, drop);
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

  const server = createFront(options, accept).on("connection", (socket: Socket) => {
    sockets.add(socket);
    socket.once("close", () => sockets.delete(socket));
  });
  server.maxConnections = MAX_CONNECTIONS;
  await once(server.listen({ host, port, backlog: 4096 }), "listening");
  // A failed accept, as when file descriptors run out, costs that connection alone.
  server.on("error", () => {});
  // The HTTP/1.1 server has no port of its own. This event makes it watch for slow requests and track idle connections.
  http1Server.emit("listening");

  return {
    url: urlOf(server.address() as AddressInfo, options),

    /** For connections from now on. Throws, and changes nothing, if the two do not fit. */
    renewCertificate({ tlsCert: cert, tlsKey: key }: Certificate): void {
      checkCertificate({ cert, key });
      (server as tls.Server).setSecureContext({ cert, key });
    },

    /** Stops accepting, and lets the calls in flight finish. False if the deadline cut something off. */
    async close(): Promise<boolean> {
      closing = true;
      server.close();
      const start = performance.now();
      while (sockets.size + calls > 0 && performance.now() - start < CLOSE_DEADLINE_MS) {
        for (const session of sessions) session.close();
        if (performance.now() - start > LAST_CALL_MS) {
          http1Server.closeIdleConnections();
          for (const socket of undecided) socket.destroy();
        }
        await sleep(25);
      }
      const finished = sockets.size + calls === 0;
      for (const socket of sockets) socket.destroy();
      http1Server.close();
      return finished;
    },
  };
}

function createFront(
  { tlsCert: cert, tlsKey: key }: ListenOptions,
  accept: (socket: Socket) => void,
): net.Server {
  if (!cert) return net.createServer({ noDelay: true }, accept);
  checkCertificate({ cert, key });
  const options = {
    cert,
    key,
    noDelay: true,
    ALPNProtocols: ["h2", "http/1.1"],
    handshakeTimeout: READ_TIMEOUT_MS,
  };
  return tls.createServer(options, accept).on("tlsClientError", (_error, socket) => socket.destroy());
}

function checkCertificate({ cert = "", key = "" }: { cert?: string; key?: string }): void {
  try {
    tls.createSecureContext({ cert, key });
    // OpenSSL accepts a key of another algorithm than the certificate's, and then fails every handshake.
    if (!new X509Certificate(cert).checkPrivateKey(createPrivateKey(key)))
      throw new Error("the key belongs to another certificate");
  } catch (error) {
    throw new Error(
      `MANAGER_TLS_CERT and MANAGER_TLS_KEY must be a certificate and its key: ${messageOf(error)}`,
    );
  }
}

function urlOf({ port }: AddressInfo, { host, tlsCert }: ListenOptions): string {
  const name = host === "0.0.0.0" || host === "::" ? "127.0.0.1" : net.isIPv6(host) ? `[${host}]` : host;
  return `${tlsCert ? "https" : "http"}://${name}:${port}`;
}
