import { createServer } from "node:http";
import { json } from "node:stream/consumers";
import { setTimeout as sleep } from "node:timers/promises";
import { listenOnLoopback, until } from "../support/system.js";
import { fanOut } from "./deliveries.js";
import { loadOn } from "./load.js";
import { compare, percentile, report } from "./report.js";
import { VALID, validateRequest } from "./setup.js";

const TRIGGERS = 10_000;

/** 10,000 triggers due in the same second, each with a backend of its own. */
export async function tick(stage) {
  const { server, receiver, db, drained, run, end } = await fanOut(stage);
  const user = await server.machineUser();
  await db.query(
    `with b as (
      insert into backends (id, tenant_id, machine_user_id, name, callback_url, description, secret)
      select gen_random_uuid(), $1, $2, n::text, $3, '', 'whsec_c2VjcmV0' from generate_series(1, ${TRIGGERS}) as n returning *
    )
    insert into triggers (id, tenant_id, name, cron, time_zone, run_key, description, payload, backend_ids, enabled)
    select id, tenant_id, name, '0 0 1 1 *', 'Europe/Paris', '', '', '{}', array[id], true from b`,
    [user.tenantId, user.id, receiver],
  );
  await db.query("analyze");

  async function crowded(onDue = () => {}) {
    const due = Math.ceil(Date.now() / 1000 + 1) * 1000;
    await db.query("update triggers set next_run_at = $1 where tenant_id = $2", [
      new Date(due),
      user.tenantId,
    ]);
    await sleep(due - Date.now());
    onDue();
    await until(
      async () =>
        (await db.query("select from triggers where next_run_at <= now() order by next_run_at limit 1"))
          .rowCount === 0,
    );
    await drained();
    return TRIGGERS / ((Date.now() - due) / 1000);
  }
  await compare("10,000 triggers on one tick / fan-out", () => crowded(), run, 0.5, 5);

  const checks = loadOn(server.url, [validateRequest(user.username, user.token)], VALID);
  async function duringTick() {
    const rates = [];
    let isOver = false;
    let checking;
    const keepChecking = async () => {
      while (!isOver) rates.push(await checks(0.5));
    };
    await crowded(() => {
      checking = keepChecking();
    });
    isOver = true;
    await checking;
    // The last began during the tick and ended after it.
    return rates.slice(0, -1).reduce((sum, rate) => sum + rate) / (rates.length - 1);
  }
  await compare("cached checks in a tick / quiet", duringTick, checks, 0.5, 5);
  await end();
}

export async function backlog(stage) {
  const { server, trigger, db, drained, run, end } = await fanOut(stage);
  const lags = [];
  const healthy = createServer(async (request, response) => {
    lags.push(Date.now() - Date.parse((await json(request)).data.scheduledAt));
    response.end();
  });
  const user = await server.machineUser();
  await server.backend(user, `http://127.0.0.1:${await listenOnLoopback(healthy)}/`);

  /** Deliveries that failed in an outage, resent in one call. */
  async function drain(count) {
    await db.query(
      `with e as (
        insert into executions (id, trigger_id, tenant_id, trigger_name, run_key, payload, source, scheduled_at)
        select (lpad(to_hex((extract(epoch from now()) * 1000)::bigint + n), 12, '0') || right(md5(n::text), 20))::uuid,
          $1, $2, '', '', '{}', 'manual', now()
        from generate_series(1, ${count / 100}) as n returning id, tenant_id
      )
      insert into deliveries (id, execution_id, backend_id, backend_name, status, attempt_count, taken_until)
      select (left(e.id::text, 18) || right(gen_random_uuid()::text, 18))::uuid, e.id, b.id, '', 'failed', 0, null
      from e join backends b using (tenant_id) order by e.id`,
      [trigger.id, trigger.tenantId],
    );
    const askedAt = performance.now();
    const { retried } = await server.admin.post("/api/deliveries/retry", { triggerId: trigger.id });
    const start = performance.now();
    await drained();
    return { rate: retried / ((performance.now() - start) / 1000), retrySeconds: (start - askedAt) / 1000 };
  }

  await run();
  const small = [await drain(10_000), await drain(10_000), await drain(10_000)];
  await server.trigger(user.tenantId, { cron: "* * * * * *" });
  const memory = [];
  const sampling = setInterval(
    async () => memory.push(await server.metric("process_resident_memory_bytes")),
    5000,
  );
  const large = await drain(500_000);
  clearInterval(sampling);
  healthy.close().closeAllConnections();

  const usual = percentile(
    small.map(({ rate }) => rate),
    0.5,
  );
  const ratio = large.rate / usual;
  report(
    "a backlog of 500,000 / of 10,000",
    `${Math.round(large.rate)}/s against ${Math.round(usual)}/s: ${ratio.toFixed(2)}`,
    0.7,
    ratio >= 0.7,
  );
  report("the call that resends 500,000", `${large.retrySeconds.toFixed(1)} s`);
  report("resident MB, every 5 s", memory.map((bytes) => Math.round(bytes / 1e6)).join(" "));
  const p95 = percentile(lags, 0.95);
  report(
    "a healthy backend meanwhile",
    `median ${percentile(lags, 0.5)} ms, 95th percentile ${p95} ms`,
    "1 s",
    p95 <= 1000,
  );
  await db.query("delete from triggers where tenant_id = $1", [user.tenantId]);
  await end();
}
