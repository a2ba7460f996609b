import pg from "pg";
import { expect, test } from "vitest";
import { query, WAITING_FOR_LOCK } from "../support/postgres.js";
import { triggerWithReceiver } from "../support/receiver.js";
import { atEnd, startServer } from "../support/servers.js";
import { until } from "../support/system.js";

const server = await startServer({
  MANAGER_CALLBACK_ALLOW: "127.0.0.1",
  MANAGER_RETRY_SCHEDULE: Array(20).fill("10ms").join(),
});
const { admin } = server;
const url = server.env.DATABASE_URL;

const LAY_ROWS_BACKWARDS = `lock table deliveries; create index backwards on deliveries (id desc);
  cluster deliveries using backwards; drop index backwards`;

/** A trigger with 30 backends that fail. */
async function failingTrigger(headers) {
  const made = await triggerWithReceiver(server, (response) => response.writeHead(503, headers).end());
  await Promise.all(Array.from({ length: 29 }, () => server.backend(made.user, made.receiver.url)));
  return made;
}

test.each([
  ["a bulk cancel", ({ id }) => admin.post("/api/deliveries/cancel", { triggerId: id })],
  ["deleting a trigger", ({ id }) => admin.delete(`/api/triggers/${id}`)],
  ["deleting a tenant", ({ tenantId }) => admin.delete(`/api/tenants/${tenantId}?force=true`)],
])("%s holds no delivery while it waits for an earlier one", async (_, change) => {
  const { trigger } = await failingTrigger({ "retry-after": "3600" });
  const [first, ...others] = (await server.fire(trigger)).deliveries.map(({ id }) => id).sort();
  await until(async () => (await server.executions(trigger))[0].deliveries.every((d) => d.attempts.length));
  await query(url, LAY_ROWS_BACKWARDS);

  const holder = new pg.Client(url);
  await holder.connect();
  atEnd(() => holder.end());
  const lock = (ids) =>
    holder.query("select from deliveries where id = any($1) for update skip locked", [ids]);
  await holder.query("begin");
  await lock([first]);
  const changing = change(trigger);
  await until(async () => (await query(url, `select from ${WAITING_FOR_LOCK}`)).length);
  const free = await lock(others);
  await holder.query("commit");
  await changing;
  expect(free.rowCount).toBe(29);
});

test("cancelling and resending in bulk go on while attempts are recorded", async () => {
  const { trigger, receiver } = await failingTrigger();
  await Promise.all(Array.from({ length: 40 }, () => server.fire(trigger)));
  // With statistics, PostgreSQL would record a batch in the order in which the rows lie.
  await query(url, "analyze");
  for (let round = 0; round < 10; round++) {
    await admin.post("/api/deliveries/cancel", { triggerId: trigger.id });
    await admin.post("/api/deliveries/retry", { triggerId: trigger.id, includeCancelled: true });
    const before = receiver.requests.length;
    await until(() => receiver.requests.length > before + 200);
  }
  expect(server.stderr).not.toContain("deadlock");
});
