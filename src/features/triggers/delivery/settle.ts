import { sql } from "kysely";
import { lockAvailable } from "../../../db/delivery-locks.js";
import type { Db } from "../../../db/tables.js";
import { markGone } from "../../backends/queries.js";
import type { Outcome } from "../../backends/sending/sender.js";
import type { Callback } from "./callbacks.js";

/** An attempt, and what becomes of its delivery. */
export interface Settlement {
  callback: Callback;
  outcome: Outcome;
  status: "pending" | "succeeded" | "failed";
  nextAttemptAt: Date | null;
}

/** What came of recording a batch. */
export interface SettleResult {
  /** The ids of the deliveries that another transaction had locked. Their attempts are not recorded yet. */
  locked: Set<string>;
  /** The deliveries that have failed for good. */
  failed: Settlement[];
  /** For each backend that has started or stopped failing, the attempt that showed it. */
  healthChanges: Settlement[];
}

/** Whether an earlier attempt at the delivery `d` succeeded. */
export const hasSucceeded = sql`(d.attempt_count > 0 and exists (
  select from attempts where delivery_id = d.id and status_code between 200 and 299))`;

/** Records attempts, but not on deliveries that were deleted or that another replica moved on first. */
export const settle = (db: Db, settlements: Settlement[]): Promise<SettleResult> =>
  db.transaction().execute(async (trx) => {
    const { locked, failed } = await recordAttempts(trx, settlements);
    for (const { callback, outcome } of settlements) {
      if (outcome.statusCode === 410) await markGone(trx, callback.backendId, callback.callbackUrl ?? "");
    }
    return {
      locked,
      failed: settlements.filter(({ callback }) => failed.has(callback.id)),
      healthChanges: await recordHealth(
        trx,
        settlements.filter(({ callback }) => !locked.has(callback.id)),
      ),
    };
  });

/** A delivery that has ever succeeded stays so, and one that was cancelled meanwhile is not tried again. */
async function recordAttempts(trx: Db, settlements: Settlement[]) {
  const attempts = settlements.map(({ callback, outcome, status, nextAttemptAt }) => ({
    id: callback.id,
    number: callback.attemptCount + 1,
    status,
    next_at: nextAttemptAt,
    started_at: outcome.startedAt,
    ms: outcome.durationMs,
    code: outcome.statusCode,
    reply: outcome.responseBody,
    error: outcome.error,
  }));
  const ids = attempts.map(({ id }) => id);
  const { rows } = await sql<{ id: string; isLocked: boolean }>`
    with available as materialized (${lockAvailable(ids)}), moved as (
      update deliveries d
      set (status, next_attempt_at, cancelled) = (
          select status, case status when 'pending' then a.next_at end, d.cancelled and status = 'failed'
          from (select case when a.status = 'succeeded' or ${hasSucceeded} then 'succeeded'
            when d.status = 'pending' then a.status else d.status end as status) as settled
        ), attempt_count = a.number, taken_until = null
      from json_to_recordset(${JSON.stringify(attempts)}) as a (
        id uuid, number int, status text, next_at timestamptz, started_at timestamptz, ms int, code int, reply text, error text
      )
      where d.id = a.id and d.id = any(array(select id from available)) and d.attempt_count = a.number - 1
      returning a.*, d.status = 'failed' and not d.cancelled as has_failed
    ), recorded as (
      insert into attempts (delivery_id, number, started_at, duration_ms, status_code, response_body, error)
      select id, number, started_at, ms, code, reply, error from moved
    )
    select id, false as is_locked from moved where has_failed
    union all
    select id, true from deliveries where id = any(array(select unnest(${ids}::uuid[]) except select id from available))
  `.execute(trx);
  const idsWhere = (isLocked: boolean) =>
    new Set(rows.filter((row) => row.isLocked === isLocked).map(({ id }) => id));
  return { locked: idsWhere(true), failed: idsWhere(false) };
}

/** Keeps `failingSince`. A backend whose row is locked is skipped, since its next attempt will show the same. */
async function recordHealth(trx: Db, settlements: Settlement[]): Promise<Settlement[]> {
  // For each backend: its last success if nothing failed after it, or else the first failure since.
  const deciding = new Map<string, Settlement>();
  for (const each of settlements) {
    const { backendId, callbackUrl } = each.callback;
    const earlier = deciding.get(backendId)?.status ?? "succeeded";
    if (callbackUrl && (each.status === "succeeded" || earlier === "succeeded"))
      deciding.set(backendId, each);
  }
  const idsOf = (succeeded: boolean) =>
    [...deciding].filter(([, { status }]) => (status === "succeeded") === succeeded).map(([id]) => id);
  const failures = Object.fromEntries(idsOf(false).map((id) => [id, deciding.get(id)?.outcome.startedAt]));
  const { rows } = await sql<{ id: string }>`
    update backends set failing_since = (${JSON.stringify(failures)}::jsonb ->> id::text)::timestamptz
    where id = any(array(
      select id from backends
      where id = any(${idsOf(true)}) and failing_since is not null or id = any(${idsOf(false)}) and failing_since is null
      for no key update skip locked
    ))
    returning id`.execute(trx);
  return rows.flatMap(({ id }) => deciding.get(id) ?? []);
}
