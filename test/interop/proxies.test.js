import { hash } from "node:crypto";
import { beforeAll, describe, expect, test } from "vitest";
import { basic, restClient } from "../support/api.js";
import { startLoad } from "../support/load.js";
import { rawRequest } from "../support/protocols.js";
import { PROXIES, runSample } from "../support/proxy-programs.js";
import { startReceiver } from "../support/receiver.js";
import { atEnd, startServer, tempDir } from "../support/servers.js";
import { freePort, until } from "../support/system.js";

/** Runs the docs' configuration in front of a recording upstream. */
async function startProxy(name, [first, second]) {
  const upstream = await startReceiver();
  const portOf = (server) => server && new URL(server.url).port;
  const ports = { 8000: await freePort(), 3000: upstream.port, 8080: portOf(first), 8081: portOf(second) };
  const proxy = await runSample(name, await tempDir(), ports, (text) =>
    text.replace("# server", second ? "server" : "$&"),
  );
  atEnd(() => proxy.stop("SIGKILL"));
  return { upstream, url: proxy.url, as: (credentials) => restClient(proxy.url, credentials) };
}

async function admittedUser(server, fields) {
  const [{ id: tenantId }] = (await server.admin.get("/api/tenants?name=default")).tenants;
  return server.machineUser({ tenantId, scopes: ["orders"], ...fields });
}

describe.each(PROXIES)("the docs' %s configuration", (language) => {
  let server;
  let proxy;
  let user;
  beforeAll(async () => {
    server = await startServer();
    proxy = await startProxy(language, [server]);
    user = await admittedUser(server);
  });

  test("passes requests on whole, with the true identity alone", async () => {
    const forged = Object.fromEntries(
      ["X-Tenant-Id", "X_Tenant_Id", "X-Tenant_Id", "X-Machine-User-Id", "x_machine_username"].map((name) => [
        name,
        "forged",
      ]),
    );
    for (const method of ["POST", "DELETE", "PUT"]) {
      expect(
        (await proxy.as(user.token).send(method, "/orders/7?scope=mine", "an order", forged)).status,
      ).toBe(200);
      const request = proxy.upstream.requests.pop();
      expect(request).toMatchObject({
        path: "/orders/7?scope=mine",
        body: "an order",
        headers: {
          "x-tenant-id": user.tenantId,
          "x-machine-user-id": user.id,
          "x-machine-username": user.username,
        },
      });
      expect(JSON.stringify(request)).not.toMatch(/forged|muser_/);
    }
  });

  test("takes X-API-Key, keeps cookies from Manager, and lets a preflight alone by with no identity", async () => {
    const send = async (method, headers) => (await proxy.as().send(method, "/", undefined, headers)).status;
    expect([
      await send("GET", { "x-api-key": user.token }),
      await send("GET", { "x-api-key": "wrong" }),
    ]).toEqual([200, 401]);
    expect(JSON.stringify(proxy.upstream.requests.pop())).not.toContain(user.token);
    // Caddy is the one that takes more than Manager does.
    const cookie = "c".repeat(language === "caddy" ? 20_000 : 7000);
    expect(await send("GET", { "x-api-key": user.token, cookie })).toBe(200);
    expect(proxy.upstream.requests.pop().headers.cookie).toBe(cookie);

    const preflight = { "access-control-request-method": "PUT", "x-tenant-id": "forged" };
    expect([await send("OPTIONS"), await send("GET", preflight), await send("OPTIONS", preflight)]).toEqual([
      401, 401, 200,
    ]);
    expect(proxy.upstream.requests.pop().headers["x-tenant-id"]).toBeUndefined();
  });

  test("upgrades to a WebSocket", async () => {
    proxy.upstream.server.once("upgrade", ({ headers }, socket) => {
      const accept = hash(
        "sha1",
        `${headers["sec-websocket-key"]}258EAFA5-E914-47DA-95CA-C5AB0DC85B11`,
        "base64",
      );
      socket.end(
        `HTTP/1.1 101 OK\r\nConnection: Upgrade\r\nUpgrade: websocket\r\nSec-WebSocket-Accept: ${accept}\r\nX-Seen: ${headers["x-machine-user-id"]}\r\n\r\n`,
      );
    });
    const { status, head } = await rawRequest(
      proxy.url,
      `GET / HTTP/1.1\r\nHost: a\r\nAuthorization: Bearer ${user.token}\r\nConnection: Upgrade\r\nUpgrade: websocket\r\nSec-WebSocket-Version: 13\r\nSec-WebSocket-Key: AAAAAAAAAAAAAAAAAAAAAA==\r\n\r\n`,
    );
    expect([status, head.includes(user.id)]).toEqual([101, true]);
  });

  test("passes on a rate limit's headers and its 429", async () => {
    const { token } = await admittedUser(server, { rateLimit: { requests: 1, windowSeconds: 31 * 86_400 } });
    const ask = async () => {
      const { status, headers } = await proxy.as(token).send("POST", "/", "{}");
      const has = ["x-ratelimit-reset", "retry-after"].map((name) => headers.has(name));
      return [status, headers.get("x-ratelimit-limit"), headers.get("x-ratelimit-remaining"), ...has];
    };
    expect([await ask(), await ask()]).toEqual([
      [200, "1", "0", true, false],
      [429, "1", "0", true, true],
    ]);
    expect(proxy.upstream.requests.splice(0)).toHaveLength(1);
    const requestId = (await proxy.as(token).send("GET", "/")).headers.get("x-request-id");
    await until(() => server.stderr.includes(`"${requestId}"`));
  });

  test("refuses with 401 or 403, whatever the client puts in its URL", async () => {
    const [unscoped, foreign] = [
      await server.machineUser({ tenantId: user.tenantId, scopes: ["other"] }),
      await server.machineUser({ scopes: ["orders"] }),
    ];
    const statusOf = async (credentials, path = "/") =>
      (await proxy.as(credentials).send("GET", path)).status;
    expect((await proxy.as().send("GET", "/")).headers.get("www-authenticate")).toContain("Bearer");
    expect([await statusOf(), await statusOf("Basic !!!"), await statusOf(server.adminToken)]).toEqual([
      401, 401, 403,
    ]);
    expect([
      await statusOf(unscoped.token, "/?scope=other"),
      await statusOf(foreign.token, `/%3F?tenant=${foreign.tenantId}`),
    ]).toEqual([403, 403]);
    const guesses = await Promise.all(
      Array.from({ length: 12 }, (_, index) => statusOf(basic(user.username, `guess ${index}`))),
    );
    // On a busy machine the ten that are compared may outlast the proxy's patience.
    expect(guesses.filter((status) => status !== 401 && status !== 503)).toEqual([403, 403]);
    expect(proxy.upstream.requests).toEqual([]);
  });

  test("fails closed when Manager is down", async () => {
    await server.stop();
    expect((await proxy.as(user.token).send("GET", "/")).status).toBe(language === "caddy" ? 502 : 503);
    expect(proxy.upstream.requests).toEqual([]);
  });
});

test("a rolling restart of two replicas behind nginx fails no check", async () => {
  const first = await startServer({ PORT: await freePort() });
  const replicas = [first, await startServer({ ...first.env, PORT: await freePort() })];
  const proxy = await startProxy("nginx", replicas);
  const client = proxy.as((await admittedUser(first)).token);
  const load = startLoad(
    async (index) => (await (index % 2 ? client.send("GET", "/") : client.send("POST", "/", "{}"))).status,
    8,
  );
  for (const index of [0, 1, 0, 1]) {
    await load.next(100);
    expect(await replicas[index].stop()).toBe(0);
    replicas[index] = await startServer(replicas[index].env);
  }
  await load.next(100);
  expect(await load.stop()).toEqual([200]);
});
