import { sql } from "kysely";
import { fromNow } from "../../../core/duration.js";
import { insertMany } from "../../../db/insert-many.js";
import type { Db } from "../../../db/tables.js";
import { markGone } from "../../backends/queries.js";
import type { Callback } from "./callbacks.js";
import { type Job, LAST_IN_LINE, type Queue } from "./queue.js";
import type { Outcome } from "./sender.js";

/** What became of a job. */
export interface Settlement {
  job: Job;
  /** Absent if it was dropped or put off. */
  attempt?: { callback: Callback; outcome: Outcome; status: "pending" | "succeeded" | "failed" };
  /** When the delivery's next job is due, if it gets one. */
  againInMs?: number;
}

/** Records attempts, and swaps their jobs for the next ones. */
export async function settle(trx: Db, queue: Queue, settlements: Settlement[]): Promise<void> {
  const advanced = await advance(trx, settlements);
  // `delete`, because two jobs in one batch may have made the same attempt.
  const current = settlements.filter(({ job, attempt }) => !attempt || advanced.delete(keyOf(job)));

  const attempts = current.flatMap(({ job, attempt }) => (attempt ? { job, ...attempt } : []));
  await insertMany(
    trx,
    "attempts",
    attempts.map(({ job, outcome: { retryAfter: _, ...outcome } }) => ({
      deliveryId: job.deliveryId,
      number: job.attempt,
      ...outcome,
    })),
  );
  for (const { callback, outcome } of attempts) {
    if (outcome.statusCode === 410) await markGone(trx, callback.backendId, callback.callbackUrl ?? "");
  }

  await queue.remove(
    trx,
    settlements.map(({ job }) => job),
  );
  await queue.add(
    trx,
    current.flatMap(({ job, attempt, againInMs }) =>
      againInMs === undefined
        ? []
        : { ...job, attempt: job.attempt + (attempt ? 1 : 0), backlog: LAST_IN_LINE, delayMs: againInMs },
    ),
  );
}

const keyOf = ({ deliveryId, attempt }: Omit<Job, "id">) => `${deliveryId}/${attempt}`;

/** Moves deliveries on by one attempt, but not those that were deleted or that a duplicate job moved first. */
async function advance(trx: Db, settlements: Settlement[]): Promise<Set<string>> {
  const changes = settlements.flatMap(({ job, attempt, againInMs }) =>
    attempt
      ? {
          id: job.deliveryId,
          attempt: job.attempt,
          status: attempt.status,
          next: againInMs === undefined ? null : fromNow(againInMs),
        }
      : [],
  );
  const { rows } = await sql<Omit<Job, "id">>`
    update deliveries d set status = c.status, attempt_count = c.attempt, next_attempt_at = c.next
    from json_to_recordset(${JSON.stringify(changes)}) as c (id uuid, attempt int, status text, next timestamptz)
    where d.id = c.id and d.id = any(${changes.map(({ id }) => id)}) and d.attempt_count = c.attempt - 1
    returning d.id as delivery_id, c.attempt`.execute(trx);
  return new Set(rows.map(keyOf));
}
