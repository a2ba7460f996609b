import { expect, test } from "vitest";
import { startLink } from "../support/link.js";
import { query } from "../support/postgres.js";
import { startGuarded } from "../support/proxy.js";
import { blank, startServer } from "../support/servers.js";
import { until } from "../support/system.js";

const limitOf = (requests) => ({ rateLimit: { requests, windowSeconds: 31 * 86_400 } });
const forward = (server, token) => server.as(token).send("GET", "/api/forward-auth");

/** Asks by each way, several at a time, until it has been refused often. Returns how many were admitted. */
async function exhaust(ways, onAdmitted = () => {}) {
  let admitted = 0;
  const loop = async (way) => {
    for (let refusals = 0; refusals < 5; ) {
      const { status } = await way().catch(() => ({}));
      if (status === 200) onAdmitted(++admitted);
      else refusals++;
    }
  };
  await Promise.all([...ways, ...ways, ...ways].map(loop));
  return admitted;
}

test.concurrent("two replicas and the middleware share a limit, and SIGKILL lets no more through", async () => {
  const first = await startServer();
  const second = await startServer(first.env);
  const proxy = await startGuarded({ baseUrl: first.url });
  const waysOf = ({ token }) => [
    () => forward(first, token),
    () => forward(second, token),
    () => proxy.send(token),
  ];

  const few = await first.machineUser(limitOf(5));
  expect(await exhaust(waysOf(few))).toBe(5);
  const { status, headers } = await proxy.send(few.token);
  expect([status, headers.get("x-ratelimit-limit"), headers.has("retry-after")]).toEqual([429, "5", true]);
  await second.admin.patch(`/api/machine-users/${few.id}`, limitOf(7));
  expect(await exhaust(waysOf(few))).toBe(2);

  const many = await first.machineUser(limitOf(2000));
  const before = await exhaust(waysOf(many), (count) => count === 1200 && second.stop("SIGKILL"));
  const restarted = await startServer(first.env);
  const total = before + (await exhaust([() => forward(restarted, many.token)]));
  expect(total).toBeLessThanOrEqual(2000);
  expect(total).toBeGreaterThanOrEqual(1900);
});

test.concurrent("under a long lease, a replica without its database applies the limit itself, and owns up", async () => {
  const env = await blank();
  const link = await startLink(env.DATABASE_URL);
  const server = await startServer({ ...env, DATABASE_URL: link.url, MANAGER_LEASE: "2m" });
  await until(async () => (await query(env.DATABASE_URL, "select from replicas where beat > 2")).length);
  const { token } = await server.machineUser(limitOf(10));
  const ask = async () => (await forward(server, token)).status;
  expect([await ask(), await ask()]).toEqual([200, 200]);

  link.stall();
  expect([await ask(), await ask(), await ask()]).toEqual([200, 200, 200]);
  link.resume();
  await until(async () => (await server.metric("manager_lease_age_seconds")) < 0.3);
  expect(await exhaust([() => forward(server, token)])).toBe(5);
});
