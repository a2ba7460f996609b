import { once } from "node:events";
import { connect } from "node:net";
import { createClient } from "@connectrpc/connect";
import {
  createConnectTransport,
  createGrpcTransport,
  createGrpcWebTransport,
} from "@connectrpc/connect-node";

const transports = {
  "Connect binary over HTTP/1.1": [createConnectTransport, { httpVersion: "1.1" }],
  "Connect binary over HTTP/2": [createConnectTransport, { httpVersion: "2" }],
  "Connect JSON over HTTP/1.1": [createConnectTransport, { httpVersion: "1.1", useBinaryFormat: false }],
  "Connect JSON over HTTP/2": [createConnectTransport, { httpVersion: "2", useBinaryFormat: false }],
  "gRPC-Web over HTTP/1.1": [createGrpcWebTransport, { httpVersion: "1.1" }],
  "gRPC-Web over HTTP/2": [createGrpcWebTransport, { httpVersion: "2" }],
  gRPC: [createGrpcTransport, {}],
};

export const PROTOCOLS = Object.keys(transports);

export function rpcClient(service, baseUrl, protocol = PROTOCOLS[0], options = {}) {
  const [create, defaults] = transports[protocol];
  return createClient(service, create({ baseUrl, ...defaults, ...options }));
}

export const bearer = (token) => ({ headers: { authorization: `Bearer ${token}` } });

/** A socket for requests that no HTTP client would send. `reply` waits for the next whole response. */
export async function rawSocket(url) {
  const socket = connect(new URL(url).port, "127.0.0.1").on("error", () => {});
  await once(socket, "connect");
  let received = "";
  let wake = () => {};
  socket.setEncoding("latin1").on("close", () => wake());
  socket.on("data", (text) => {
    received += text;
    wake();
  });

  async function reply() {
    for (;;) {
      const end = received.indexOf("\r\n\r\n") + 4;
      const head = received.slice(0, end);
      const length = Number(/content-length: (\d+)/i.exec(head)?.[1] ?? 0);
      if (end >= 4 && received.length >= end + length) {
        const body = received.slice(end, end + length);
        received = received.slice(end + length);
        return {
          status: Number(head.slice(9, 12)),
          head,
          body: body.startsWith("{") ? JSON.parse(body) : body,
        };
      }
      if (socket.closed) return { status: "closed" };
      await new Promise((resolve) => {
        wake = resolve;
      });
    }
  }
  return { socket, reply, write: (text) => socket.write(text, "latin1") };
}

export async function rawRequest(url, text) {
  const { socket, write, reply } = await rawSocket(url);
  write(text);
  return reply().finally(() => socket.destroy());
}
