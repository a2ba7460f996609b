import { once } from "node:events";
import http2 from "node:http2";
import { brotliCompressSync, gzipSync } from "node:zlib";
import { beforeAll, describe, expect, test } from "vitest";
import { unique } from "../support/api.js";
import { rawRequest, rawSocket } from "../support/protocols.js";
import { shared as server } from "../support/servers.js";

const VALIDATE = "/api/validate-machine-user";
const REGISTER = "/api/machine/register-backend";
const post = (body, headers) => server.as().send("POST", VALIDATE, body, headers);

let user;
let json;
beforeAll(async () => {
  user = await server.machineUser({ username: "zoë" });
  json = JSON.stringify({ username: "zoë", token: user.token });
});

describe("is read as a clean request", () => {
  test.each([
    ["UTF-8 with a byte-order mark", () => [`\ufeff${json}`]],
    ["UTF-16 LE with one", () => [Buffer.from(`\ufeff${json}`, "utf16le")]],
    ["UTF-16 BE with one", () => [Buffer.from(`\ufeff${json}`, "utf16le").swap16()]],
    ["a charset parameter", () => [json, { "content-type": "application/json; charset=utf-8" }]],
    ["curl's form content type", () => [json, { "content-type": "application/x-www-form-urlencoded" }]],
    ["gzip", () => [gzipSync(json), { "content-encoding": "gzip" }]],
    ["brotli", () => [brotliCompressSync(json), { "content-encoding": "br" }]],
  ])("%s", async (_, argumentsOf) => {
    expect((await post(...argumentsOf())).body.valid).toBe(true);
  });

  test.each([
    ["no content type", `POST ${VALIDATE} HTTP/1.1\r\nHost: x`],
    ["HTTP/1.0 without a host", `POST ${VALIDATE} HTTP/1.0`],
    ["an absolute target", `POST http://x${VALIDATE}?unknown=1 HTTP/1.1\r\nHost: x`],
    [
      "an offer to upgrade",
      `POST ${VALIDATE} HTTP/1.1\r\nHost: x\r\nConnection: Upgrade, HTTP2-Settings\r\nUpgrade: h2c\r\nHTTP2-Settings: AAMAAABk`,
    ],
  ])("%s", async (_, head) => {
    const body = Buffer.from(json).toString("latin1");
    const reply = await rawRequest(server.url, `${head}\r\nContent-Length: ${body.length}\r\n\r\n${body}`);
    expect(reply.body.valid).toBe(true);
  });

  test("a request whose sender then ends its side", async () => {
    const { socket, reply } = await rawSocket(server.url);
    socket.end(
      `GET /api/tenants/${user.tenantId} HTTP/1.1\r\nAuthorization: Bearer ${server.adminToken}\r\n\r\n`,
    );
    expect((await reply()).status).toBe(200);
  });

  test("a request that arrives a byte at a time", async () => {
    const { socket, write, reply } = await rawSocket(server.url);
    socket.setNoDelay();
    for (const char of "GET /healthz HTTP/1.1\r\nHost: x\r\n\r\n") {
      write(char);
      await server.as().get("/healthz");
    }
    expect((await reply()).status).toBe(200);
    socket.destroy();
  });

  test("snake case, null, spaces and a trailing slash", async () => {
    const body = { name: "  Billing ", callback_url: " https://billing.invalid/hook\n", description: null };
    expect(await server.as(user.token).post(`${REGISTER}/`, body)).toMatchObject({
      name: "Billing",
      callbackUrl: "https://billing.invalid/hook",
    });
  });
});

describe("is refused with its cause", () => {
  test.each([
    ['{"token": "muser_secret', /not valid JSON/],
    ["[]", /JSON object/],
    ["null", /JSON object/],
    ["", /empty/],
    ['{"username": 424242, "token": "muser_secret"}', /username must be a string/],
    ['{"username": "u", "token": ["muser_secret"]}', /token must be a string/],
    ["[".repeat(60_000), /not valid JSON/],
    [Buffer.from([0x7b, 0xe9, 0x7d]), /UTF-8/],
  ])("body %#", async (sent, cause) => {
    const { body } = await post(sent);
    expect(body).toEqual({ error: expect.stringMatching(cause), code: "INVALID_REQUEST", status: 400 });
    expect(body.error).not.toMatch(/secret|424242/);
  });

  test.each([
    [{ expires_on: "2099-01-01T00:00:00Z" }, /Unknown field "expires_on"/],
    [{ [`muser_${"s".repeat(49)}`]: 1 }, /Unknown field \(name not shown\)/],
    [{ expiresAt: "2099-01-01" }, /such as 2030-01-31T09:00:00Z/],
    [{ expiresAt: "2099-01-01T10:00:00" }, /with a zone/],
    [{ expiresAt: "2099-02-30T10:00:00Z" }, /with a zone/],
    [{ expiresAt: "9999-12-31T23:00:00-12:00" }, /years 1970 to 9999/],
    [{ expiresAt: 4102444800 }, /with a zone/],
    [{ expiresAt: "2001-01-01T00:00:00Z" }, /future/],
    [{ name: "a\0b" }, /name cannot hold a NUL/],
    [{ name: "\udc00" }, /lone surrogate/],
    [{ name: "x".repeat(201) }, /200 characters/],
    [{ name: "   " }, /name is required/],
    [{ username: "a:b" }, /colon/],
    [{ username: "a\r\nb" }, /control/],
    [{ enabled: "false" }, /true or false/],
    [{ scopes: "read" }, /array/],
    [{ scopes: ["two words"] }, /without spaces/],
    [{ scopes: Array(101).fill("a") }, /100 items/],
    [{ tenantId: "another" }, /differs from the path/],
  ])("field %j", async (fields, cause) => {
    const { body } = await server.admin.send("POST", `/api/tenants/${user.tenantId}/machine-users`, {
      name: "n",
      username: unique("u"),
      ...fields,
    });
    expect(body).toMatchObject({ status: 400, error: expect.stringMatching(cause) });
  });

  test.each([
    ["/nowhere", 404],
    ["/api", 404],
    ["//", 404],
    ["/api/tenants/asd", 404],
    ["/api/tenants/%00", 404],
    ["/api/tenants/%20", 400],
    ["/api/tenants/%zz", 400],
    ["/api/tenants/00000000-0000-0000-0000-000000000000", 404],
    ["/api/tenants?name=%00", 400],
    ["/api/tenants?pageSize=many", 400],
    ["/api/tenants?pageSize=-1", 400],
    ["/api/tenants?pageSize=99999999999", 400],
    ["/api/tenants?pageToken=junk", 400],
    ["/api/tenants?nmae=x", 400],
    ["/api/tenants?name=a&name=b", 400],
    ["/api/tenants?__proto__=x", 400],
  ])("GET %s", async (path, status) => {
    const reply = await server.admin.send("GET", path);
    expect(reply.status).toBe(status);
    expect(reply.body).toEqual({ error: expect.any(String), code: expect.any(String), status });
  });

  test("a wrong method, with Allow", async () => {
    const { body, headers } = await server.admin.send("PUT", "/api/tenants");
    expect(body).toMatchObject({ code: "METHOD_NOT_ALLOWED", status: 405 });
    expect(headers.get("allow")).toBe("POST, GET");
  });

  test.each([
    ["GARBAGE\r\n\r\n", 400],
    ["GET /a b c HTTP/1.1\r\n\r\n", 400],
    ["OPTIONS * HTTP/1.1\r\nHost: x\r\n\r\n", 404],
    ["GET /\0 HTTP/1.1\r\nHost: x\r\n\r\n", 400],
    [`GET /healthz HTTP/1.1\r\nX: ${"x".repeat(17_000)}\r\n\r\n`, 431],
    [`POST ${VALIDATE} HTTP/1.1\r\nHost: x\r\nContent-Length: -1\r\n\r\n`, 400],
    [`POST ${VALIDATE} HTTP/1.1\r\nHost: x\r\nTransfer-Encoding: chunked\r\n\r\nzz\r\n`, 400],
    [`POST ${VALIDATE} HTTP/1.1\r\nHost: x\r\nContent-Encoding: gzip\r\nContent-Length: 2\r\n\r\n{}`, 400],
    [
      `POST ${VALIDATE} HTTP/1.1\r\nHost: x\r\nContent-Encoding: constructor\r\nContent-Length: 2\r\n\r\n{}`,
      400,
    ],
    ["POST /manager.v1.AuthService/CheckMachineAuth HTTP/1.1\r\nHost: [\r\nContent-Length: 0\r\n\r\n", 400],
    ["POST /manager.v1.AuthService/CheckMachineAuth HTTP/1.0\r\n\r\n", 400],
  ])("raw request %#", async (text, status) => {
    expect((await rawRequest(server.url, text)).body).toMatchObject({ status });
  });
});

describe("an oversized body", () => {
  const tooLarge = { code: "PAYLOAD_TOO_LARGE", status: 413 };

  test("is refused by its length, before it is sent", async () => {
    expect(
      (
        await rawRequest(
          server.url,
          `POST ${VALIDATE} HTTP/1.1\r\nHost: x\r\nContent-Length: 999999999\r\n\r\n`,
        )
      ).body,
    ).toMatchObject(tooLarge);
  });

  test("is refused in mid-stream when chunked", async () => {
    const chunks = `4000\r\n${" ".repeat(0x4000)}\r\n`.repeat(5);
    expect(
      (
        await rawRequest(
          server.url,
          `POST ${VALIDATE} HTTP/1.1\r\nHost: x\r\nTransfer-Encoding: chunked\r\n\r\n${chunks}`,
        )
      ).body,
    ).toMatchObject(tooLarge);
  });

  test("is refused when only its inflated size is too large", async () => {
    expect((await post(gzipSync(Buffer.alloc(30e6)), { "content-encoding": "gzip" })).body).toMatchObject(
      tooLarge,
    );
  });

  test("is refused in a way that a client still sending can hear", async () => {
    expect((await post(Buffer.alloc(5e6))).body).toMatchObject(tooLarge);
  });

  test("is refused over HTTP/2, where the connection lives on", async () => {
    const session = http2.connect(server.url);
    const stream = session.request({ ":method": "POST", ":path": VALIDATE }).on("error", () => {});
    stream.write(Buffer.alloc(1e6));
    expect((await once(stream, "response"))[0][":status"]).toBe(413);
    expect((await once(session.request({ ":path": "/healthz" }), "response"))[0][":status"]).toBe(200);
    session.destroy();
  });
});

test.each([
  [REGISTER, "application/json"],
  ["/query", "application/json"],
  ["/manager.v1.BackendService/RegisterBackend", "application/json"],
  ["/manager.v1.BackendService/RegisterBackend", "application/proto"],
])("401 comes before the body is read at %s as %s", async (path, type) => {
  const reply = await rawRequest(
    server.url,
    `POST ${path} HTTP/1.1\r\nHost: x\r\nContent-Type: ${type}\r\nContent-Length: 50\r\n\r\n{`,
  );
  expect(reply.status).toBe(401);
});

test("clients that vanish in mid-request harm nothing", async () => {
  for (const start of [
    "",
    "P",
    "PRI * HTTP/2.0\r\n\r\nSM\r\n\r\njunk junk junk",
    `POST ${VALIDATE} HTTP/1.1\r\nContent-Length: 50\r\n\r\n{`,
  ]) {
    for (const leave of ["resetAndDestroy", "end"]) {
      const { socket, write } = await rawSocket(server.url);
      write(start);
      await server.as().get("/healthz");
      socket[leave]();
      if (!socket.closed) await new Promise((resolve) => socket.on("close", resolve));
    }
  }
  const session = http2.connect(server.url);
  for (const path of [
    VALIDATE,
    "/query",
    "/manager.v1.AuthService/ValidateMachineUser",
    "/grpc.reflection.v1.ServerReflection/ServerReflectionInfo",
  ]) {
    const stream = session.request({ ":method": "POST", ":path": path, "content-type": "application/grpc" });
    stream.on("error", () => {}).write("{", () => stream.close(http2.constants.NGHTTP2_INTERNAL_ERROR));
    await new Promise((resolve) => stream.resume().on("close", resolve));
  }
  session.destroy();
  expect(await server.check(user.token)).toBe(200);
});

test("text that looks like SQL stays text", async () => {
  const name = `${unique("x")}'; drop table tenants; -- %_\\ $1`;
  const { id } = await server.admin.post("/api/tenants", { name });
  expect((await server.admin.get(`/api/tenants?name=${encodeURIComponent(name)}`)).tenants).toMatchObject([
    { id, name },
  ]);
  expect((await server.admin.get("/api/tenants?name=%25")).tenants).toEqual([]);
});
