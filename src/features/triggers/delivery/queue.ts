import { sql } from "kysely";
import type { Db } from "../../../db/tables.js";
import { isCallable } from "../../backends/queries.js";
import { lockedByIds } from "./locks.js";

// The queue is the pending rows of `deliveries`. A replica takes one for a time, and another may
// take it again after that, so an attempt that a crash cut off is repeated.

export const FIRST_BACKEND = "00000000-0000-0000-0000-000000000000";

/** A delivery, with its backend's columns if that can be called. */
export interface Taken {
  id: string;
  executionId: string;
  backendId: string;
  attemptCount: number;
  nextAttemptAt: Date;
  callbackUrl: string | null;
  callbackToken: string | null;
  secret: string | null;
  previousSecret: string | null;
  previousSecretEndsAt: Date | null;
}

interface Wanted {
  /** Only from backends whose id is above this. */
  after: string;
  limit: number;
  /** How many to take for a backend: its own number, or else the usual. */
  room: { usual: number; byBackend: Record<string, number> };
  forMs: number;
}

/**
 * Takes due deliveries, backend by backend and each one's oldest first. It hops through the index from
 * one backend to the next, so a backlog of any length costs no more than a single delivery.
 */
export const take = (db: Db, { after, limit, room, forMs }: Wanted): Promise<Taken[]> =>
  db.transaction().execute(async (trx) => {
    const now = new Date();
    // A queue's statistics are always stale. And if a crash loses this commit, an attempt is merely repeated.
    await sql`set local enable_seqscan = off; set local enable_bitmapscan = off; set local enable_sort = off;
      set local synchronous_commit = off`.execute(trx);
    const firstAfter = (backend: unknown) => sql`
      select backend_id, next_attempt_at from deliveries where status = 'pending' and backend_id > ${backend}
      order by backend_id, next_attempt_at limit 1`;

    const { rows } = await sql<Taken>`
      with recursive heads as (
        (${firstAfter(after)}) union all
        select next.* from heads, lateral (${firstAfter(sql`heads.backend_id`)}) as next
      ), taken as (
        update deliveries set taken_until = now() + ${forMs}::int * interval '1 ms'
        where id = any(array(
          select due.id from heads, lateral (
            select id from deliveries
            where status = 'pending' and backend_id = heads.backend_id and next_attempt_at <= ${now}
              -- The delay gives a replica of schema 2, which has a queue of its own, the first turn at its deliveries.
              and (taken_until is null or taken_until < now() and next_attempt_at < ${now}::timestamptz - interval '5 s')
            order by next_attempt_at
            limit coalesce((${JSON.stringify(room.byBackend)}::jsonb ->> heads.backend_id::text)::int, ${room.usual})
            for no key update skip locked
          ) as due
          where heads.next_attempt_at <= ${now}
          limit ${limit}
        ))
        returning id, execution_id, backend_id, attempt_count, next_attempt_at
      )
      select taken.*, backend.* from taken left join lateral (
        select callback_url, callback_token, secret, previous_secret, previous_secret_ends_at
        from backends where id = taken.backend_id and ${isCallable()} limit 1
      ) as backend on true`.execute(trx);
    return rows;
  });

/** Frees deliveries that were taken and not attempted. */
export const giveBack = (db: Db, ids: string[]) =>
  db.updateTable("deliveries").set({ takenUntil: null }).where(lockedByIds("id", ids)).execute();

/** Frees all that are taken, for a process that knows that there is no other. */
export const giveAllBack = (db: Db) =>
  db
    .updateTable("deliveries")
    .set({ takenUntil: null })
    .where("status", "=", "pending")
    .where("takenUntil", "is not", null)
    .execute();
