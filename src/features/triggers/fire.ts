import { type Selectable, sql } from "kysely";
import { v7 as uuid } from "uuid";
import type { Db, Tables } from "../../db/tables.js";
import { isCallable } from "../backends/queries.js";

export interface Firing {
  triggerId: string;
  source: "schedule" | "manual";
  scheduledAt: Date;
  /** In place of the trigger's own. */
  payload?: string;
  idempotencyKey?: string;
}

export type ExecutionRow = Selectable<Tables["executions"]>;

/**
 * Records executions and queues their deliveries, in one statement. Returns the id that each firing was given.
 * None is recorded for a time or a key that has fired before, or for a trigger that is being deleted.
 */
export async function fire(trx: Db, firings: Firing[]): Promise<string[]> {
  const rows = firings.map((firing) => ({ id: uuid(), ...firing }));
  await sql`
    with fired as (
      select * from json_to_recordset(${JSON.stringify(rows)})
        as f (id uuid, "triggerId" uuid, source text, "scheduledAt" timestamptz, payload text, "idempotencyKey" text)
    ), t as (
      select * from triggers where id = any(${firings.map(({ triggerId }) => triggerId)}) for key share skip locked
    ), e as (
      insert into executions
        (id, trigger_id, tenant_id, trigger_name, run_key, payload, source, scheduled_at, idempotency_key)
      select f.id, t.id, t.tenant_id, t.name, t.run_key, coalesce(f.payload, t.payload), f.source, f."scheduledAt", f."idempotencyKey"
      from fired f join t on t.id = f."triggerId" order by t.id, f."idempotencyKey", f.id
      on conflict do nothing
      returning id, trigger_id, scheduled_at
    ), due as (
      select e.*, b.id as backend_id, b.name, t.skip_if_pending,
        t.skip_if_pending and e.id <> (select id from e as other where trigger_id = t.id order by id limit 1) as is_repeat
      from e join t on t.id = e.trigger_id, lateral (
        select id, name from backends where t.backend_ids = '{}' and tenant_id = t.tenant_id and ${isCallable()}
        union all
        select backends.id, name from unnest(t.backend_ids) as pinned (id), lateral (
          select * from backends where id = pinned.id limit 1
        ) as backends where tenant_id = t.tenant_id and ${isCallable()}
      ) as b
    )
    insert into deliveries (id, execution_id, backend_id, backend_name, status, attempt_count, next_attempt_at, taken_until)
    -- A version 7 UUID that begins as its execution's does, so that deliveries sort by time too.
    select (left(id::text, 18) || right(gen_random_uuid()::text, 18))::uuid, id, backend_id, name, 'pending', 0, scheduled_at, null
    from due
    where not skip_if_pending or not is_repeat and not exists (
      select from deliveries d join executions earlier on earlier.id = d.execution_id
      where d.backend_id = due.backend_id and d.status = 'pending' and earlier.trigger_id = due.trigger_id
    )`.execute(trx);
  return rows.map(({ id }) => id);
}
