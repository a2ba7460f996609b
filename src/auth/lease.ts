import { setTimeout as sleep } from "node:timers/promises";
import { sql } from "kysely";
import type { Logger } from "pino";
import { repeat } from "../core/repeat.js";
import type { Store } from "../db/store.js";
import type { Db } from "../db/tables.js";
import type { CredentialCache } from "./cache.js";

const LEASE_MS = 500;
const POLL_MS = 100;
/** A replica that falls further behind than this sees a gap, and empties its cache. */
const LOG_LENGTH = 10_000;

/** Names a tenant, machine user or credential whose cached access is to end. */
export type Revoke = (subject: string) => void;

/**
 * Makes revocation final when it returns, without replicas knowing each other. Each revocation goes
 * in a log. A replica trusts its cache only while its last read of that log began less than a lease
 * ago, and the revoking call waits one lease after it commits.
 */
export interface Lease {
  /** Whether the cache may be used without `renew`. */
  isHeld(): boolean;
  /** Resolves when the cache reflects every revocation that returned before this call. */
  renew(): Promise<void>;
  ageMs(): number;
  /** Runs a transaction that takes access away. */
  revoking<Result>(work: (trx: Db, revoke: Revoke) => Promise<Result>, db?: Db): Promise<Result>;
  stop(): Promise<void>;
}

export function createLease(store: Store, cache: CredentialCache, log: Logger): Lease {
  return store.shared ? sharedLease(store, cache, log) : soleLease(store, cache);
}

/** With one process there is nobody to wait for. */
function soleLease(store: Store, cache: CredentialCache): Lease {
  return {
    isHeld: () => true,
    renew: async () => {},
    ageMs: () => 0,
    async revoking(work) {
      const subjects: string[] = [];
      const result = await store.db.transaction().execute((trx) => work(trx, (id) => subjects.push(id)));
      cache.evict(subjects);
      return result;
    },
    stop: async () => {},
  };
}

function sharedLease(store: Store, cache: CredentialCache, log: Logger): Lease {
  let seen = 0;
  let readBeganAt = performance.now() - LEASE_MS;
  let reading: Promise<void> | undefined;

  async function readLog() {
    const beganAt = performance.now();
    const rows = await store.heartbeat
      .selectFrom("revocationCounter")
      .leftJoin("revocations", (join) => join.on("seq", ">", seen))
      .select(["last", "subject"])
      .execute()
      .catch((error) => {
        // What comes back may be a standby or a restored copy, with another history.
        cache.clear();
        throw error;
      });
    const last = Number(rows[0]?.last);
    const subjects = rows.flatMap(({ subject }) => subject ?? []);
    if (seen + subjects.length === last) cache.evict(subjects);
    else cache.clear();
    seen = last;
    readBeganAt = beganAt;
  }

  function read() {
    reading ??= readLog().finally(() => {
      reading = undefined;
    });
    return reading;
  }

  const ageMs = () => performance.now() - readBeganAt;
  return {
    ageMs,
    isHeld: () => ageMs() < LEASE_MS,
    async renew() {
      const askedAt = performance.now();
      while (askedAt - readBeganAt >= LEASE_MS) await read();
    },
    async revoking(work, db = store.db) {
      const subjects: string[] = [];
      const result = await db.transaction().execute(async (trx) => {
        const outcome = await work(trx, (id) => subjects.push(id));
        for (const subject of subjects) await append(trx, subject);
        return outcome;
      });
      // Timers may fire a little early, and two machines' clocks differ a little in rate.
      if (subjects.length > 0) await sleep(LEASE_MS + 10);
      return result;
    },
    stop: repeat({ name: "lease", pauseMs: POLL_MS, log }, read).stop,
  };
}

/** The counter's row stays locked until commit, so the log is numbered in commit order with no gaps. */
async function append(trx: Db, subject: string): Promise<void> {
  await sql`
    with counter as (update revocation_counter set last = last + 1 returning last),
      pruned as (delete from revocations where seq <= (select last from counter) - ${sql.lit(LOG_LENGTH)})
    insert into revocations select last, ${subject}::uuid from counter`.execute(trx);
}
