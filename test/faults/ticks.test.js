import { expect, test } from "vitest";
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
