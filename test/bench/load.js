import http2 from "node:http2";
import { connect } from "node:net";

const CONNECTIONS = 32;

export const httpRequest = (line, headers, body = "") =>
  Buffer.concat([
    Buffer.from(
      `${line} HTTP/1.1\r\nHost: bench\r\n${headers}\r\n${body.length ? `Content-Length: ${body.length}\r\n` : ""}\r\n`,
    ),
    Buffer.from(body),
  ]);

/** Gives the items one after another, for ever. */
export function cycle(items) {
  let index = 0;
  return () => items[index++ % items.length];
}

/**
 * Keeps one request in flight on each connection, and returns replies a second. It uses plain sockets
 * because an HTTP client would be slower than the bare server. Every reply must match `expected`.
 */
export async function drive({ url, next, expected, connections = CONNECTIONS }, seconds) {
  const start = performance.now();
  let replies = 0;
  const runOne = (resolve, reject) => {
    let reply = "";
    const callback = (length, buffer) => {
      reply += buffer.toString("latin1", 0, length);
      const headEnd = reply.indexOf("\r\n\r\n");
      if (headEnd < 0 || reply.length < headEnd + 4 + Number(/content-length: (\d+)/i.exec(reply)[1])) return;
      if (!expected.test(reply)) return reject(new Error(`Unexpected reply:\n${reply.slice(0, 600)}`));
      replies++;
      reply = "";
      if (performance.now() - start < seconds * 1000) socket.write(next());
      else resolve(socket.destroy());
    };
    const socket = connect({
      port: new URL(url).port,
      host: "127.0.0.1",
      noDelay: true,
      onread: { buffer: Buffer.alloc(65_536), callback },
    });
    socket.on("error", reject).write(next());
  };
  await Promise.all(Array.from({ length: connections }, () => new Promise(runOne)));
  return replies / ((performance.now() - start) / 1000);
}

/** What real clients send. */
export const GRPC = {
  "content-type": "application/grpc",
  te: "trailers",
  "grpc-timeout": "5000m",
  "grpc-accept-encoding": "identity,deflate,gzip",
  "user-agent": "grpc-node-js/1.14",
};

export const loadOn = (url, requests, expected) => {
  const next = cycle(requests);
  return (seconds) => drive({ url, next, expected }, seconds);
};

/** The same as streams on one HTTP/2 connection. Every reply must have a valid one's length. */
export async function driveHttp2({ url, path, headers, next }, seconds) {
  const session = http2.connect(url);
  const start = performance.now();
  let replies = 0;
  const call = (resolve, reject) => {
    let length = 0;
    session
      .request({ ":method": "POST", ":path": path, ...headers })
      .on("data", (chunk) => {
        length += chunk.length;
      })
      .on("end", () =>
        length === 78 || length === 83 ? resolve() : reject(new Error(`A reply of ${length} bytes`)),
      )
      .on("error", reject)
      .end(next());
  };
  const loop = async () => {
    for (; performance.now() - start < seconds * 1000; replies++) await new Promise(call);
  };
  await Promise.all(Array.from({ length: CONNECTIONS }, loop));
  session.destroy();
  return replies / ((performance.now() - start) / 1000);
}
