import { expect, test } from "vitest";
import { startLink } from "../support/link.js";
import { startLoad } from "../support/load.js";
import { holdLock, query, startCluster, WAITING_FOR_LOCK } from "../support/postgres.js";
import { triggerWithReceiver } from "../support/receiver.js";
import { atEnd, blank, startServer, tempDir } from "../support/servers.js";
import { until } from "../support/system.js";

/** Checks and writes go on through an outage. They see 503 and nothing worse, and then all is well. */
async function expectToRideOut(env, { begin, end }) {
  const server = await startServer({ ...env, MANAGER_CALLBACK_ALLOW: "127.0.0.1" });
  const { user, trigger, receiver } = await triggerWithReceiver(server);
  const revoked = await server.machineUser();
  await server.check(revoked.token);
  await server.admin.delete(`/api/machine-users/${revoked.id}`);

  const [tokens, executions] = [[], []];
  const statusOf = (write) =>
    write.then(
      () => 200,
      ({ message }) => Number(/"status":(\d+)/.exec(message)?.[1]),
    );
  const checks = startLoad(() => server.check(user.token), 2);
  const refusals = startLoad(() => server.check(revoked.token), 1);
  const writes = startLoad(
    () => statusOf(server.machineUser({ tenantId: user.tenantId }).then(({ token }) => tokens.push(token))),
    2,
  );
  const fires = startLoad(() => statusOf(server.fire(trigger).then(({ id }) => executions.push(id))), 1);
  await writes.next(10);

  await begin();
  await until(() => [checks, writes, fires].every(({ results }) => results.at(-1).value === 503));
  await end();
  await until(() => [checks, writes, fires].every(({ results }) => results.at(-1).value === 200));

  for (const load of [checks, writes, fires]) expect((await load.stop()).sort()).toEqual([200, 503]);
  expect([401, 503]).toEqual(expect.arrayContaining(await refusals.stop()));
  expect(new Set(await Promise.all(tokens.map(server.check)))).toEqual(new Set([200]));
  await until(() => executions.every((id) => receiver.requests.some(({ body }) => body.includes(id))));
}

test.concurrent("PostgreSQL crashes and restarts under load", async () => {
  const cluster = await startCluster();
  atEnd(cluster.destroy);
  await expectToRideOut(
    { DATABASE_URL: cluster.url, MANAGER_DATA_DIR: await tempDir() },
    { begin: cluster.crash, end: cluster.start },
  );
});

test.concurrent("the link to PostgreSQL stalls under load", async () => {
  const env = await blank();
  const link = await startLink(env.DATABASE_URL);
  await expectToRideOut({ ...env, DATABASE_URL: link.url }, { begin: link.stall, end: link.resume });
});

test.concurrent("a connection killed in mid-transaction is a 503, and the change goes with its audit event", async () => {
  const server = await startServer();
  const url = server.env.DATABASE_URL;
  const unlock = await holdLock(url, "audit_events");

  const creating = server.admin.send("POST", "/api/tenants", { name: "half made" });
  const kill = `select pg_terminate_backend(pid) from ${WAITING_FOR_LOCK}`;
  await until(async () => (await query(url, kill)).length);
  expect((await creating).body).toEqual({
    error: "The database is unavailable. Try again",
    code: "UNAVAILABLE",
    status: 503,
  });
  await unlock();
  expect((await server.admin.send("POST", "/api/tenants", { name: "half made" })).status).toBe(201);
});
