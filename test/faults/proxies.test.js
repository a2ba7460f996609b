import { buffer } from "node:stream/consumers";
import { setTimeout as sleep } from "node:timers/promises";
import { describe, expect, test } from "vitest";
import { inSeconds, unique } from "../support/api.js";
import { startLink } from "../support/link.js";
import { startLoad } from "../support/load.js";
import { query } from "../support/postgres.js";
import { serve, startBalancer, startGuarded } from "../support/proxy.js";
import { blank, cli, startServer, tempDir } from "../support/servers.js";
import { freePort, until } from "../support/system.js";

/** Keeps a caller busy through a proxy, and resolves once most of its requests come from the cache. */
async function cachedLoad(proxy, balancer, token) {
  const load = startLoad(() => proxy.check(token), 2);
  await until(async () => {
    const before = balancer.count("GetIdentity");
    expect(await load.next(6)).toEqual([200]);
    return balancer.count("GetIdentity") - before < 4;
  });
  return load;
}

async function expectEnd(load, statuses) {
  expect(statuses).toEqual(expect.arrayContaining(await load.next(6)));
  await load.stop();
}

describe.concurrent.each([
  ["two replicas behind a balancer", "postgres"],
  ["the embedded store", "embedded"],
])("with %s", (_, kind) => {
  test("no request that begins after a revocation has returned is admitted", async () => {
    const server = await startServer(await blank(kind));
    const { admin } = server;
    const balancer = await startBalancer(
      server,
      kind === "postgres" ? await startServer(server.env) : server,
    );
    const { id: tenantId, name } = await server.tenant();
    const proxy = await startGuarded({ baseUrl: balancer.url }, { tenant: name, scopes: ["orders"] });
    const path = ({ id }) => `/api/machine-users/${id}`;

    for (const [status, revoke, fields] of [
      [
        401,
        async (user) =>
          admin.delete(
            `/api/credentials/${(await admin.get(`${path(user)}/credentials`)).credentials[0].id}`,
          ),
      ],
      [401, (user) => admin.post(`${path(user)}/rotate`)],
      [401, (user) => admin.patch(path(user), { enabled: false })],
      [401, (user) => admin.delete(path(user))],
      [403, (user) => admin.patch(path(user), { scopes: [] })],
      [
        401,
        async (user) => {
          const { expiresAt } = await admin.patch(path(user), { expiresAt: inSeconds(3) });
          await until(() => Date.now() > Date.parse(expiresAt));
        },
      ],
      [403, () => admin.patch(`/api/tenants/${tenantId}`, { name: unique("renamed") })],
    ]) {
      const user = await server.machineUser({ tenantId, scopes: ["orders"], ...fields });
      const load = await cachedLoad(proxy, balancer, user.token);
      await revoke(user);
      await expectEnd(load, [status]);
    }
  });
});

test.concurrent("a proxy that is cut off or frozen admits nothing revoked meanwhile, and says 503 without Manager", async () => {
  const server = await startServer();
  const balancer = await startBalancer(server);
  const link = await startLink(balancer.url);
  const proxy = await startGuarded({ baseUrl: link.url, timeoutMs: 2000 });
  const disable = ({ id }) => server.admin.patch(`/api/machine-users/${id}`, { enabled: false });

  const frozen = await server.machineUser();
  let load = await cachedLoad(proxy, balancer, frozen.token);
  proxy.child.kill("SIGSTOP");
  await disable(frozen);
  const waiting = proxy.check(frozen.token);
  proxy.child.kill("SIGCONT");
  expect(await waiting).toBe(401);
  await expectEnd(load, [401]);

  const cutOff = await server.machineUser();
  load = await cachedLoad(proxy, balancer, cutOff.token);
  link.stall();
  await disable(cutOff);
  expect(await proxy.check(cutOff.token)).toBe(503);
  link.resume();
  await expectEnd(load, [401, 503]);

  load = await cachedLoad(proxy, balancer, (await server.machineUser()).token);
  await server.stop("SIGKILL");
  await sleep(510);
  await expectEnd(load, [503]);
});

test.concurrent("a replica that is frozen and thawed renews no proxy's lease from what it knew before", async () => {
  const first = await startServer();
  const second = await startServer(first.env);
  const balancer = await startBalancer(second);
  const proxy = await startGuarded({ baseUrl: balancer.url });
  const user = await first.machineUser();
  const load = await cachedLoad(proxy, balancer, user.token);
  second.child.kill("SIGSTOP");
  await first.admin.delete(`/api/machine-users/${user.id}`);
  const after = startLoad(() => proxy.check(user.token));
  second.child.kill("SIGCONT");
  await expectEnd(load, [401, 503]);
  expect(await after.stop()).not.toContain(200);
});

test.concurrent("a restart of the embedded store, and a restore under it, leave nothing stale in a proxy", async () => {
  const env = { ...(await blank("embedded")), PORT: await freePort() };
  let server = await startServer(env);
  const balancer = await startBalancer(server);
  const proxy = await startGuarded({ baseUrl: balancer.url });
  const file = `${await tempDir()}/backup`;
  await cli(["backup", file], { env });

  const [revoked, lost] = [await server.machineUser(), await server.machineUser()];
  const load = await cachedLoad(proxy, balancer, revoked.token);
  await server.stop("SIGKILL");
  server = await startServer(env);
  await server.admin.delete(`/api/machine-users/${revoked.id}`);
  await expectEnd(load, [401]);

  const restored = { ...(await blank("postgres")), PORT: env.PORT };
  await cli(["restore", file], { env: restored });
  const lostLoad = await cachedLoad(proxy, balancer, lost.token);
  await server.stop("SIGKILL");
  await startServer(restored);
  await sleep(510);
  await expectEnd(lostLoad, [401]);
});

test.concurrent("a log that is wound back and grows to the same length is another history", async () => {
  const server = await startServer();
  const balancer = await startBalancer(server);
  const proxy = await startGuarded({ baseUrl: balancer.url });
  await server.admin.delete(`/api/machine-users/${(await server.machineUser()).id}`);
  const user = await server.machineUser();
  const load = await cachedLoad(proxy, balancer, user.token);
  await query(
    server.env.DATABASE_URL,
    "delete from machine_users; update revocations set subject = gen_random_uuid()",
  );
  await sleep(510);
  await expectEnd(load, [401]);
});

test.concurrent("an idle proxy stops asking, and what it admitted counts as use", async () => {
  const server = await startServer();
  const balancer = await startBalancer(server);
  const proxy = await startGuarded({ baseUrl: balancer.url });
  const user = await server.machineUser();
  const lastUse = async () =>
    (await server.admin.get(`/api/machine-users/${user.id}/credentials`)).credentials[0].lastUsedAt;
  const load = await cachedLoad(proxy, balancer, user.token);
  await until(lastUse);
  await query(server.env.DATABASE_URL, "update credentials set last_used_at = null");
  await until(lastUse);
  await load.stop();
  await until(async () => {
    const before = balancer.calls.length;
    await sleep(1200);
    return balancer.calls.length === before;
  });
  expect(await proxy.check(user.token)).toBe(200);
});

test.concurrent("an answer that arrives after its revocation has been read is not cached", async () => {
  const server = await startServer();
  const [bystander, user] = [await server.machineUser(), await server.machineUser()];
  let releaseAnswer;
  // Passes all calls on, but holds back Manager's first answer about the user.
  const url = await serve(async (request, response) => {
    const { authorization = "", "content-type": type } = request.headers;
    const headers = { authorization, "content-type": type };
    const reply = await fetch(server.url + request.url, {
      method: "POST",
      headers,
      body: await buffer(request),
    });
    const body = Buffer.from(await reply.arrayBuffer());
    const answer = () => response.writeHead(reply.status, Object.fromEntries(reply.headers)).end(body);
    if (authorization.includes(user.token) && !releaseAnswer) releaseAnswer = answer;
    else answer();
  });
  const balancer = await startBalancer({ url });
  const proxy = await startGuarded({ baseUrl: balancer.url, timeoutMs: 60_000 });
  const load = await cachedLoad(proxy, balancer, bystander.token);

  const early = proxy.check(user.token);
  await until(() => releaseAnswer);
  await server.admin.patch(`/api/machine-users/${user.id}`, { enabled: false });
  const renewals = balancer.count("RenewLease");
  await until(() => balancer.count("RenewLease") >= renewals + 2);
  releaseAnswer();
  expect([await early, await proxy.check(user.token)]).toEqual([200, 401]);
  await load.stop();
});

test.concurrent("a proxy does not spend the permits of a window that has ended", async () => {
  const server = await startServer();
  const proxy = await startGuarded({ baseUrl: server.url });
  const { token } = await server.machineUser({ rateLimit: { requests: 1_000_000, windowSeconds: 1 } });
  const load = startLoad(async () => {
    const sentAt = Date.now();
    const { headers } = await proxy.send(token);
    return Number(headers.get("x-ratelimit-reset")) * 1000 >= sentAt ? "its own window" : "an earlier window";
  });
  await sleep(3500);
  expect(await load.stop()).toEqual(["its own window"]);
});
