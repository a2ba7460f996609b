import { setTimeout as sleep } from "node:timers/promises";
import { sql } from "kysely";
import type { Db } from "../../db/tables.js";

/**
 * Records how far a replica has read the log, and that it holds a lease from now. Returns how many
 * times this database has recorded it, which is lower than expected if the database has gone back in time.
 */
export async function recordLease(db: Db, id: string, seen: number, leaseMs: number): Promise<number> {
  // The hundredth more covers clocks that differ in rate. A new row confirms nothing: `seen` may be of another history.
  const { rows } = await sql<{ beat: string }>`
      with pruned as (
        delete from replicas where id in (
          select id from replicas where held_until < now() - interval '1 day' and id <> ${id} for update skip locked
        )
      )
      insert into replicas values (${id}, 0, clock_timestamp() + ${leaseMs * 1.01}::float8 * interval '1 ms', 1)
      on conflict (id) do update set seen = ${seen}, held_until = excluded.held_until, beat = replicas.beat + 1
      returning beat`.execute(db);
  return Number(rows[0]?.beat);
}

export const giveBackLease = (db: Db, id: string) => db.deleteFrom("replicas").where("id", "=", id).execute();

/** Resolves when every replica with a long lease has read this entry, by default the last, or its lease has run out. */
export async function untilConfirmed(db: Db, seq?: number): Promise<void> {
  const goal =
    seq ?? (await db.selectFrom("revocationCounter").select("last").executeTakeFirstOrThrow()).last;
  const laggard = db
    .selectFrom("replicas")
    .select("id")
    .where("seen", "<", goal)
    .where("heldUntil", ">", sql<Date>`now()`)
    .limit(1);
  for (let looks = 0; await laggard.executeTakeFirst(); looks++) await sleep(looks < 20 ? 15 : 200);
}
