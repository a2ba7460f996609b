import { once } from "node:events";
import http2 from "node:http2";
import { setTimeout as sleep } from "node:timers/promises";
import { expect, test } from "vitest";
import { rawSocket } from "../support/protocols.js";
import { shared as server } from "../support/servers.js";

test.concurrent("a kept-alive socket works after 65 s", async () => {
  const { socket, write, reply } = await rawSocket(server.url);
  for (const idleMs of [0, 65_000]) {
    await sleep(idleMs);
    write("GET /healthz HTTP/1.1\r\nHost: x\r\n\r\n");
    expect((await reply()).status).toBe(200);
  }
  socket.destroy();
});

test.concurrent.each([
  ["headers", "GET /healthz HTTP/1.1\r\nX-Slow: "],
  ["a body", "POST /api/validate-machine-user HTTP/1.1\r\nHost: x\r\nContent-Length: 5000\r\n\r\n"],
])("%s that trickle in get a 408, and the connection ends", async (_, start) => {
  const { socket, write, reply } = await rawSocket(server.url);
  write(start);
  const trickle = setInterval(write, 500, "x");
  expect((await reply()).body).toMatchObject({ code: "REQUEST_TIMEOUT", status: 408 });
  if (!socket.closed) await new Promise((resolve) => socket.on("close", resolve));
  clearInterval(trickle);
});

test.concurrent("an HTTP/2 body that never ends gets a 408, and the stream ends", async () => {
  const session = http2.connect(server.url);
  const stream = session.request({ ":method": "POST", ":path": "/api/validate-machine-user" }).resume();
  stream.write("{");
  expect((await once(stream, "response"))[0][":status"]).toBe(408);
  await once(stream, "close");
  session.destroy();
});
