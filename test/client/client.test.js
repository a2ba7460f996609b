import { createServer, request as forward } from "node:http";
import { Code } from "@connectrpc/connect";
import { createManagerClient, reasonOf, requireMachineUser } from "machine-manager/client";
import { describe, expect, test } from "vitest";
import { basic, restClient, unique } from "../support/api.js";
import { startReceiver } from "../support/receiver.js";
import { atEnd, shared as server } from "../support/servers.js";
import { freePort, listenOnLoopback } from "../support/system.js";

async function serve(listener) {
  const http = createServer(listener);
  atEnd(() => http.close().closeAllConnections());
  return `http://127.0.0.1:${await listenOnLoopback(http)}`;
}

function relay(request, response, url) {
  const { method, headers } = request;
  request.pipe(
    forward(url + request.url, { method, headers }, (reply) =>
      reply.pipe(response.writeHead(reply.statusCode, reply.headers)),
    ),
  );
}

/** A reverse proxy that the middleware guards, in front of a recording upstream. */
async function startProxy(clientOptions, requirements) {
  const upstream = await startReceiver((response) => response.end("from upstream"));
  const guard = requireMachineUser(
    createManagerClient({ baseUrl: server.url, ...clientOptions }),
    requirements,
  );
  const url = await serve((request, response) =>
    guard(request, response, () => relay(request, response, upstream.url)),
  );
  return {
    upstream,
    send: (credentials, headers) => restClient(url, credentials).send("POST", "/orders", "order", headers),
  };
}

describe("a proxy with the middleware", () => {
  test("passes a machine user on, with its true identity alone", async () => {
    const user = await server.machineUser();
    const { upstream, send } = await startProxy();
    expect((await send(user.token, { "x-tenant-id": "forged", x_machine_user_id: "forged" })).body).toBe(
      "from upstream",
    );
    expect(upstream.requests).toMatchObject([
      { body: "order", headers: { "x-tenant-id": user.tenantId, "x-machine-user-id": user.id } },
    ]);
    expect(JSON.stringify(upstream.requests)).not.toContain("forged");
  });

  test("refuses the rest, and never lends them its own token", async () => {
    const user = await server.machineUser({ scopes: ["read"] });
    const [unscoped, foreign] = [
      await server.machineUser({ tenantId: user.tenantId }),
      await server.machineUser({ scopes: ["read"] }),
    ];
    const { upstream, send } = await startProxy(
      { token: user.token },
      { tenant: user.tenantId, scopes: ["read"] },
    );
    const tries = [
      undefined,
      "muser_wrong",
      "Basic !!!",
      `Bearer ${"x".repeat(5000)}`,
      basic(unique("u"), "password"),
      unscoped.token,
      foreign.token,
      server.adminToken,
    ];
    const replies = await Promise.all(tries.map((credentials) => send(credentials)));
    expect(replies.map(({ status }) => status)).toEqual([401, 401, 401, 401, 401, 403, 403, 403]);
    expect(replies[0].headers.get("www-authenticate")).toContain("Bearer");
    expect(upstream.requests).toEqual([]);
  });

  test.each([
    ["is not listening", async () => `http://127.0.0.1:${await freePort()}`],
    ["hangs", () => serve(() => {})],
    [
      "is something else that says 200",
      () => serve((_, response) => response.writeHead(200, { "content-type": "application/proto" }).end()),
    ],
    ["is something else that says 401", () => serve((_, response) => response.writeHead(401).end())],
  ])("answers 503 when Manager %s", async (_, start) => {
    const { upstream, send } = await startProxy({ baseUrl: await start(), timeoutMs: 500 });
    expect((await send((await server.machineUser()).token)).body).toMatchObject({
      status: 503,
      code: "UNAVAILABLE",
    });
    expect(upstream.requests).toEqual([]);
  });
});

describe("the client", () => {
  test("retries what is safe to repeat, and nothing else", async () => {
    let failNext;
    const baseUrl = await serve((request, response) => {
      if (failNext) request.socket.resetAndDestroy();
      else relay(request, response, server.url);
      failNext = false;
    });
    const client = createManagerClient({ baseUrl, token: server.adminToken });
    const { id } = await server.trigger((await server.tenant()).id);
    const survives = (call) => {
      failNext = true;
      return call().then(
        () => true,
        () => false,
      );
    };
    expect(await survives(() => client.triggers.getTrigger({ id }))).toBe(true);
    expect(await survives(() => client.auth.validateMachineUser({ username: "u", token: "muser_x" }))).toBe(
      true,
    );
    expect(await survives(() => client.executions.fireTrigger({ id, idempotencyKey: "k" }))).toBe(true);
    expect(await survives(() => client.executions.fireTrigger({ id }))).toBe(false);
    expect(await survives(() => client.tenants.createTenant({ name: unique("t") }))).toBe(false);
  });

  test("gives up at its deadline, with no reason of Manager's", async () => {
    const client = createManagerClient({ baseUrl: await serve(() => {}), timeoutMs: 100 });
    const error = await client.auth.checkMachineAuth({}).catch((thrown) => thrown);
    expect([error.code, reasonOf(error)]).toEqual([Code.DeadlineExceeded, undefined]);
  });
});
