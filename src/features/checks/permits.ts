import { sql } from "kysely";
import type { Db, Int8 } from "../../db/tables.js";

export interface Ask {
  id: string;
  requests: number;
  seconds: number;
  /** Permits for calls that are waiting now. */
  needed: number;
  /** Permits to keep for later, if the window has plenty. */
  spare: number;
  /** Permits that were spent while the database was away, in the window that ends at `owedUntil`. */
  owed: number;
  owedUntil: number;
}

export interface Grant {
  permits: number;
  /** What the window has left for all replicas. */
  remaining: number;
  /** The window's end in seconds since the epoch, and how far off that is, both by the database's clock. */
  reset: number;
  leftMs: number;
}

/**
 * Takes permits from machine users' windows, and returns once that is on the disk. Time never runs
 * backwards for a row, so a statement that waited for its lock cannot reopen a window that has passed.
 */
export async function takePermits(db: Db, asks: Ask[]): Promise<Map<string, Grant>> {
  const take = sql<Record<keyof Grant, Int8> & { id: string }>`
      with locked as (
        select ask.*, w.used, w.taken_at, greatest(w.taken_at, date_trunc('milliseconds', now())) as at
        from json_to_recordset(${JSON.stringify(asks)})
          as ask (id uuid, requests int, seconds int, needed int, spare int, owed int, "owedUntil" bigint)
        join rate_windows w on w.machine_user_id = ask.id
        order by ask.id for no key update of w
      ), granted as (
        select id, at, requests, reset, before, least(room, needed + least(spare, room / 8)) as permits
        from locked,
          lateral (select (floor(extract(epoch from at) / seconds)::bigint + 1) * seconds as reset) as a,
          lateral (select case when taken_at >= to_timestamp(reset - seconds) then used else 0 end
            + case when "owedUntil" = reset then owed else 0 end as before) as b,
          lateral (select greatest(0, requests - before) as room) as c
      )
      update rate_windows set used = before + permits, taken_at = at from granted where machine_user_id = id
      returning id, permits, greatest(0, requests - used) as remaining, reset,
        floor((reset - extract(epoch from clock_timestamp())) * 1000)::bigint as left_ms`;
  // In a transaction, so that a take which times out does not commit later and lose its permits.
  const { rows } = await db.transaction().execute((trx) => take.execute(trx));
  return new Map(
    rows.map(({ id, permits, remaining, reset, leftMs }) => [
      id,
      { permits: +permits, remaining: +remaining, reset: +reset, leftMs: +leftMs },
    ]),
  );
}
