import { describe, expect, test } from "vitest";
import { query } from "../support/postgres.js";
import { triggerWithReceiver } from "../support/receiver.js";
import { startServer } from "../support/servers.js";
import { until } from "../support/system.js";

const COUNT = 3000;

test("a crowded tick fires each trigger once, despite SIGKILL and two bad triggers", async () => {
  const first = await startServer({ MANAGER_CALLBACK_ALLOW: "127.0.0.1" });
  const second = await startServer(first.env);
  const sql = (text, parameters) => query(first.env.DATABASE_URL, text, parameters);
  const { user, backend } = await triggerWithReceiver(first);
  await sql("alter table executions add check (trigger_name <> '7')");
  await sql(
    `insert into triggers (id, tenant_id, name, cron, time_zone, run_key, description, payload, backend_ids, enabled, next_run_at)
    select gen_random_uuid(), $1, n::text, '0 0 1 1 *', case n when 1500 then 'Nowhere' else 'UTC' end, '', '', '{}', $2, true, now()
    from generate_series(1, ${COUNT}) as n`,
    [user.tenantId, [backend.id]],
  );
  await until(async () => (await sql("select from executions limit 1")).length);
  await first.stop("SIGKILL");

  const waiting = "select name from triggers where next_run_at < now() + interval '2 min' order by name";
  await expect.poll(() => sql(waiting), { interval: 200 }).toEqual([{ name: "1500" }, { name: "7" }]);
  const counts =
    "select count(*)::int as rows, count(distinct trigger_id)::int as triggers from executions e join deliveries on execution_id = e.id";
  expect(await sql(counts)).toEqual([{ rows: COUNT - 2, triggers: COUNT - 2 }]);
  await until(() => (first.stderr + second.stderr).includes("a trigger could not fire"));
});

describe("while attempts are being recorded, nothing deadlocks with", async () => {
  const server = await startServer({
    MANAGER_CALLBACK_ALLOW: "127.0.0.1",
    MANAGER_RETRY_SCHEDULE: Array(20).fill("10ms").join(),
  });
  const { admin } = server;

  /** Deliveries that fail again and again, which shuffles their rows. */
  async function churn() {
    const { user, trigger, receiver } = await triggerWithReceiver(server, (to) => to.writeHead(500).end());
    await Promise.all(Array.from({ length: 29 }, () => server.backend(user, receiver.url)));
    await Promise.all(Array.from({ length: 40 }, () => server.fire(trigger)));
    await query(server.env.DATABASE_URL, "analyze");
    function attempts(count) {
      const before = receiver.requests.length;
      return until(() => receiver.requests.length > before + count);
    }
    await attempts(1500);
    return { trigger, attempts };
  }

  test("cancelling and resending in bulk", async () => {
    const { trigger, attempts } = await churn();
    for (let round = 0; round < 10; round++) {
      await admin.post("/api/deliveries/cancel", { triggerId: trigger.id });
      await admin.post("/api/deliveries/retry", { triggerId: trigger.id, includeCancelled: true });
      await attempts(200);
    }
    await admin.post("/api/deliveries/cancel", { triggerId: trigger.id });
    expect(server.stderr).not.toContain("deadlock");
  });

  test.each([
    ["a trigger", ({ id }) => `/api/triggers/${id}`],
    ["a tenant", ({ tenantId }) => `/api/tenants/${tenantId}?force=true`],
  ])("deleting %s", async (_, pathOf) => {
    for (let round = 0; round < 3; round++) await admin.delete(pathOf((await churn()).trigger));
    expect(server.stderr).not.toContain("deadlock");
  });
});
