import { createServer } from "node:net";
import { brotliCompressSync, gzipSync } from "node:zlib";
import { expect, test } from "vitest";
import { atEnd, shared as server } from "../../support/servers.js";
import { listenOnLoopback, until } from "../../support/system.js";

/** Fires at a backend that answers with exactly these bytes, and returns the delivery. */
async function deliveryAnsweredWith(...parts) {
  const backend = createServer((socket) => {
    socket
      .on("error", () => {})
      .once("data", () => socket.end(Buffer.concat(parts.map((part) => Buffer.from(part)))));
  });
  atEnd(() => backend.close());
  const user = await server.machineUser();
  await server.backend(user, `http://127.0.0.1:${await listenOnLoopback(backend)}/`);
  const trigger = await server.trigger(user.tenantId, { maxAttempts: 1 });
  await server.fire(trigger);
  return until(async () =>
    (await server.executions(trigger))[0].deliveries.find(({ status }) => status !== "pending"),
  );
}

test.concurrent.each([
  ["100 Continue first", "HTTP/1.1 100 Continue\r\n\r\nHTTP/1.1 200 OK\r\nContent-Length: 0\r\n\r\n"],
  ["early hints first", "HTTP/1.1 103 Early Hints\r\nLink: </a>\r\n\r\nHTTP/1.1 204 No Content\r\n\r\n"],
  ["bare line feeds", "HTTP/1.0 200 OK\nServer: script\n\nthanks"],
  ["no reason phrase", "HTTP/1.1 200\r\nContent-Length: 0\r\n\r\n"],
  [
    "a length and chunks",
    "HTTP/1.1 200 OK\r\nContent-Length: 2\r\nTransfer-Encoding: chunked\r\n\r\n0\r\n\r\n",
  ],
  ["a folded header", "HTTP/1.1 200 OK\r\nX-Long: a\r\n b\r\nContent-Length: 0\r\n\r\n"],
  ["50 KB of headers", `HTTP/1.1 200 OK\r\nSet-Cookie: ${"a".repeat(50_000)}\r\nContent-Length: 0\r\n\r\n`],
  ["a body that is cut short", "HTTP/1.1 200 OK\r\nContent-Length: 100\r\n\r\nshort"],
])("a 2xx with %s succeeds", async (_, reply) => {
  expect(await deliveryAnsweredWith(reply)).toMatchObject({ status: "succeeded", attempts: [{ number: 1 }] });
});

const long = Array.from({ length: 5000 }, (_, index) => `line ${index}`).join("\n");

test.concurrent.each([
  ["Content-Encoding: gzip", gzipSync("no such order"), "no such order"],
  ["Content-Encoding: gzip", gzipSync(long), long.slice(0, 1024)],
  ["Content-Encoding: br", brotliCompressSync("no such order"), "no such order"],
  ["Content-Encoding: zstd", Buffer.from("28b52ffd0000", "hex"), expect.stringContaining("compressed")],
  ["Content-Type: text/plain; charset=iso-8859-1", Buffer.from("ungültig", "latin1"), "ungültig"],
])("an error with %s is stored as text (%#)", async (header, body, responseBody) => {
  const { attempts } = await deliveryAnsweredWith(`HTTP/1.1 500 Oops\r\n${header}\r\n\r\n`, body);
  expect(attempts).toMatchObject([{ statusCode: 500, responseBody }]);
});
