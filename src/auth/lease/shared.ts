import { randomUUID } from "node:crypto";
import { setTimeout as sleep } from "node:timers/promises";
import type { Logger } from "pino";
import { hasReason } from "../../core/errors.js";
import { repeat } from "../../core/repeat.js";
import type { Store } from "../../db/store.js";
import type { Db } from "../../db/tables.js";
import { type Lease, type LogReader, MARGIN_MS, type Revoke, SHORT_LEASE_MS } from "./lease.js";
import { append, type Reading, readFrom } from "./log.js";
import { giveBackLease, recordLease, untilConfirmed } from "./replicas.js";
import { createTail } from "./tail.js";

export const POLL_MS = 100;

/** The lease of one replica among any number on PostgreSQL. */
export function sharedLease(store: Store, cache: LogReader, leaseMs: number, log: Logger): Lease {
  const id = randomUUID();
  const isLong = leaseMs > SHORT_LEASE_MS;
  const tail = createTail();
  let known: Reading | undefined;
  let readBeganAt = performance.now() - SHORT_LEASE_MS;
  let heldUntil = 0;
  let hasFailed = false;
  let recorded = { beat: 0, seen: -1, at: 0 };
  let reading: Promise<void> | undefined;

  function forget() {
    cache.clear();
    [known, heldUntil] = [undefined, 0];
  }

  function apply(now: Reading) {
    const { last = 0, lastSubject = "" } = known ?? {};
    const added = now.entries.filter(({ seq }) => seq > last).map(({ subject }) => subject);
    const isSameLog =
      now.copy === known?.copy &&
      last + added.length === now.last &&
      (now.entries.find(({ seq }) => seq === last)?.subject ?? "") === lastSubject;
    const isSameBoot = now.boot === known?.boot;
    // After a restart or a failover, only the record of a long lease can show that no commit was lost.
    if (isSameLog && (isSameBoot || isLong)) cache.evict(added);
    else cache.clear();
    if (isSameLog && isSameBoot) tail.append(added);
    else tail.restart(now.copy + now.boot, now.last, now.lastSubject);
    if (!isSameBoot) recorded.seen = -1;
    known = { ...now, entries: [] };
  }

  const owesRecord = () =>
    isLong &&
    (recorded.seen !== known?.last || performance.now() - recorded.at > Math.min(1000, leaseMs / 10));

  /**
   * A long lease is recorded first and counts only after the read. A revocation that the read misses
   * has then committed after the record, and so finds it and waits.
   */
  async function readLog() {
    const recordBeganAt = owesRecord() ? performance.now() : undefined;
    if (recordBeganAt !== undefined) {
      const seen = known?.last ?? 0;
      const beat = await recordLease(store.heartbeat, id, seen, leaseMs);
      if (beat <= recorded.beat) forget();
      recorded = { beat, seen: beat > 1 ? seen : -1, at: recordBeganAt };
    }
    const beganAt = performance.now();
    apply(await readFrom(store.heartbeat, known?.last ?? Number.MAX_SAFE_INTEGER));
    [readBeganAt, hasFailed] = [beganAt, false];
    heldUntil = Math.max(
      heldUntil,
      beganAt + SHORT_LEASE_MS,
      recordBeganAt === undefined ? 0 : recordBeganAt + leaseMs,
    );
  }

  function read() {
    reading ??= readLog()
      .catch((error) => {
        hasFailed = true;
        // What comes back may be a standby or a restored copy, with another history.
        if (isLong) recorded.seen = -1;
        else cache.clear();
        throw error;
      })
      .finally(() => {
        reading = undefined;
      });
    return reading;
  }

  // A revoking call is waiting to hear what a long lease has read, so that is recorded without a pause.
  const polling = repeat({ name: "lease", pauseMs: POLL_MS, log }, () => read().then(owesRecord));

  return {
    tail,
    ageMs: () => performance.now() - readBeganAt,
    isHeld: () => performance.now() < heldUntil,
    isRidingOut: () => isLong && hasFailed,
    isLost: async () =>
      isLong &&
      (hasFailed ||
        read().then(
          () => false,
          () => true,
        )),
    async renew() {
      const askedAt = performance.now();
      while (askedAt >= heldUntil) await read();
    },
    sublet: () => Math.floor(Math.max(0, Math.min(SHORT_LEASE_MS, heldUntil - performance.now()))),
    revoking: (work, db = store.db) => revoking(store, db, work),
    async stop() {
      await polling.stop();
      heldUntil = 0;
      if (isLong)
        await giveBackLease(store.heartbeat, id).catch((err) =>
          log.warn({ err }, "the lease was not given back"),
        );
    },
  };
}

async function revoking<Result>(store: Store, db: Db, work: (trx: Db, revoke: Revoke) => Promise<Result>) {
  // The short leases of replicas and of proxies are recorded nowhere, so they are always waited out.
  const outlastShortLeases = () => sleep(SHORT_LEASE_MS + MARGIN_MS);
  let seq: number | undefined;
  let mayRepeatOne = false;
  try {
    const result = await db.transaction().execute(async (trx) => {
      const subjects: string[] = [];
      const outcome = await work(trx, (id) => subjects.push(id));

      for (const subject of subjects) seq = await append(trx, subject);
      return outcome;
    });
    if (seq) await untilConfirmed(store.db, seq);
    return result;
  } catch (error) {
    // What is not found may have been deleted a moment ago, by a call whose reply was lost.
    mayRepeatOne = hasReason(error, "NOT_FOUND");
    if (mayRepeatOne) await untilConfirmed(store.db);
    throw error;
  } finally {
    // Also when the commit failed, since it may be only its reply that did.
    if (seq || mayRepeatOne) await outlastShortLeases();
  }
}
