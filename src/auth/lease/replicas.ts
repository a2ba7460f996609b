import { sql } from "kysely";
import { LRUCache } from "lru-cache";
import type { Clock } from "../../core/clock.js";
import type { Db } from "../../db/tables.js";
// The table `replicas` has a row for each replica with a long lease.

/**
 * Records that a replica holds a lease from now, and has read the log up to `seen`. Returns the row's beat: how many
 * times this database has recorded the replica. A beat that has not risen shows that the database has lost commits.
 */
export async function recordLease(db: Db, id: string, seen: number, leaseMs: number): Promise<number> {
  // Add 1% for clock drift.
  const ms = Math.ceil(leaseMs * 1.01);
  // A new row starts with `seen` at 0, since the replica may have read the log of another database.
  const { rows } = await sql<{ beat: string }>`
    with pruned as (
      delete from replicas where id in (
        select id from replicas where held_until < now() - interval '1 day' and coalesce(lease_ms, 0) = 0 and id <> ${id}
        for update skip locked
      )
    )
    insert into replicas (id, seen, held_until, beat, lease_ms)
    values (${id}, 0, clock_timestamp() + ${ms}::int * interval '1 ms', 1, ${ms})
    on conflict (id) do update
      set seen = ${seen}, held_until = excluded.held_until, lease_ms = excluded.lease_ms, beat = replicas.beat + 1
    returning beat`.execute(db);
  return Number(rows[0]?.beat);
}

export const releaseLease = (db: Db, id: string) => db.deleteFrom("replicas").where("id", "=", id).execute();

/**
 * Returns a function that reads how far each replica with a running long lease has read the log.
 *
 * The database's clock can jump, so a lease is timed on this process's own clock, from when its record was first
 * seen here. A lease that has been watched to its end is marked, so that a process which starts later need not wait.
 */
export function watchLongLeases(db: Db, clock: Clock): () => Promise<number[]> {
  const endOfRecord = new LRUCache<string, number>({ max: 1000 });

  return async () => {
    const askedAt = clock.monotonic();
    // A replica of schema 6 records no length, so there only the database's clock can tell.
    const { rows } = await sql<{ seen: number; record: string; leftMs: number; hasLength: boolean }>`
      select lease_ms is not null as has_length, seen::float8, ${RECORD} as record, left_ms::float8
      from replicas, coalesce(lease_ms, extract(epoch from held_until - now()) * 1000) as left_ms
      where lease_ms > 0 or lease_ms is null and held_until > now() - interval '1 day'`.execute(db);
    const running: number[] = [];
    const ended: string[] = [];
    for (const { seen, record, leftMs, hasLength } of rows) {
      const endsAt = endOfRecord.get(record) ?? (leftMs > 0 ? clock.monotonic() + leftMs : askedAt);
      endOfRecord.set(record, endsAt);
      if (askedAt < endsAt) running.push(seen);
      else if (hasLength) ended.push(record);
    }
    if (ended.length > 0)
      await sql`update replicas set lease_ms = 0 where ${RECORD} = any(${ended})`.execute(db);
    return running;
  };
}

/** Differs for each time that a replica records its lease. */
const RECORD = sql`id || '/' || beat || '/' || extract(epoch from held_until)`;
