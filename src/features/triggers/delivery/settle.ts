import { sql } from "kysely";
import type { Db } from "../../../db/tables.js";
import { markGone } from "../../backends/queries.js";
import type { Callback } from "./callbacks.js";
import type { Outcome } from "./sender.js";

/** An attempt, and what becomes of its delivery. */
export interface Settlement {
  callback: Callback;
  outcome: Outcome;
  status: "pending" | "succeeded" | "failed";
  nextAttemptAt: Date | null;
}

/** Records attempts, but not on deliveries that were deleted or that another replica moved on first. */
export async function settle(db: Db, settlements: Settlement[]): Promise<void> {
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
  await db.transaction().execute(async (trx) => {
    await sql`
      with moved as (
        update deliveries d
        set status = a.status, attempt_count = a.number, next_attempt_at = a.next_at, taken_until = null
        from json_to_recordset(${JSON.stringify(attempts)}) as a (
          id uuid, number int, status text, next_at timestamptz, started_at timestamptz, ms int, code int, reply text, error text
        )
        where d.id = a.id and d.id = any(${attempts.map(({ id }) => id)}) and d.attempt_count = a.number - 1
        returning a.*
      )
      insert into attempts (delivery_id, number, started_at, duration_ms, status_code, response_body, error)
      select id, number, started_at, ms, code, reply, error from moved`.execute(trx);
    for (const { callback, outcome } of settlements) {
      if (outcome.statusCode === 410) await markGone(trx, callback.backendId, callback.callbackUrl ?? "");
    }
  });
}
