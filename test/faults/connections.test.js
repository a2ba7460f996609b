import { once } from "node:events";
import http2 from "node:http2";
import { setTimeout as sleep } from "node:timers/promises";
import { expect, test } from "vitest";
import { AuthService } from "../../gen/manager/v1/auth_pb.js";
import { basic } from "../support/api.js";
import { rawSocket } from "../support/protocols.js";
import { shared as server, startServer } from "../support/servers.js";
import { until } from "../support/system.js";

test.concurrent("an idle connection is kept for MANAGER_KEEP_ALIVE, which outlasts the time to send a request", async () => {
  const brief = await startServer({ MANAGER_KEEP_ALIVE: "1s" });
  const sockets = [await rawSocket(server.url), await rawSocket(brief.url)];
  const ask = ({ write, reply }) => {
    write("GET /healthz HTTP/1.1\r\nHost: x\r\n\r\n");
    return reply();
  };
  expect((await Promise.all(sockets.map(ask))).map(({ head }) => /timeout=(\d+)/.exec(head)[1])).toEqual([
    "120",
    "1",
  ]);
  await sleep(17_000);
  expect((await Promise.all(sockets.map(ask))).map(({ status }) => status)).toEqual([200, "closed"]);
  sockets[0].socket.destroy();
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

test.concurrent("bodies that never end are shed beyond a total, and checks go on", async () => {
  const own = await startServer();
  const { username, token } = await own.machineUser();
  const sessions = [1, 2, 3].map(() => http2.connect(own.url, { maxSessionMemory: 100 }));
  const statuses = new Set();
  for (let count = 0; count < 750; count++) {
    const stream = sessions[count % 3].request({ ":method": "POST", ":path": "/api/validate-machine-user" });
    stream.on("error", () => {}).on("response", (headers) => statuses.add(headers[":status"]));
    stream.write(Buffer.alloc(60_000));
  }
  await until(() => statuses.has(429));
  expect((await own.validate(username, token)).body.valid).toBe(true);
  for (const session of sessions) session.destroy();
  await until(async () => (await own.validate("x".repeat(60_000), token)).status === 200);
});

test.concurrent("streams that are reset while their replies are on the way end no process", async () => {
  const own = await startServer();
  const { username, token } = await own.machineUser();
  const paths = [
    "/api/machine/backends",
    "/api/forward-auth",
    "/query",
    `/${AuthService.typeName}/CheckMachineAuth`,
  ];
  for (let round = 0; round < 10; round++) {
    const session = http2.connect(own.url).on("error", () => {});
    const streams = Array.from({ length: 48 }, (_, index) => {
      const stream = session.request(
        {
          ":method": index % 3 ? "POST" : "GET",
          ":path": paths[index % 4],
          "content-type": index % 5 ? "application/proto" : "application/grpc",
          authorization: basic(username, index % 7 ? token : "a wrong password"),
        },
        { endStream: false },
      );
      stream
        .on("error", () => {})
        .write("x", () => stream.close(round % 2 ? 0 : http2.constants.NGHTTP2_CANCEL));
      return new Promise((resolve) => stream.resume().on("close", resolve));
    });
    await Promise.all(streams);
    session.destroy();
  }
  expect(await own.check(token)).toBe(200);
  expect(await own.stop()).toBe(0);
  expect(own.stderr).not.toContain('"level":"error"');
});

test.concurrent("a stream that is closed in mid-reply does not pin its connection", async () => {
  const own = await startServer();
  const session = http2.connect(own.url, { settings: { initialWindowSize: 0 } });
  await once(session, "localSettings");
  const stream = session.request({ ":path": "/openapi.json" }).on("error", () => {});
  await once(stream, "response");
  stream.resume().close(http2.constants.NGHTTP2_NO_ERROR);
  await once(stream, "close");
  await new Promise((resolve) => session.ping(resolve));
  session.destroy();
  expect(await own.stop()).toBe(0);
  expect(own.stderr).not.toContain("cut off");
});
