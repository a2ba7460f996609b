import { randomUUID } from "node:crypto";
import { setTimeout as sleep } from "node:timers/promises";
import { hasReason } from "../../core/errors.js";
import type { Store } from "../../db/store.js";
import { type Lease, type LogReader, MARGIN_MS, SHORT_LEASE_MS } from "./lease.js";
import { createTail } from "./tail.js";

/** The embedded store's one process hears of every revocation at once, and has only proxies to wait for. */
export function soleLease(store: Store, cache: LogReader): Lease {
  const tail = createTail();
  tail.restart(randomUUID(), 0, "");
  // The process before this one may have given a lease just before it ended.
  let subletAt = performance.now();

  async function outlastProxies() {
    const leftMs = subletAt + SHORT_LEASE_MS + MARGIN_MS - performance.now();
    if (leftMs > 0) await sleep(leftMs);
  }

  return {
    tail,
    isHeld: () => true,
    renew: async () => {},
    isRidingOut: () => false,
    isLost: async () => false,
    ageMs: () => 0,
    sublet() {
      subletAt = performance.now();
      return SHORT_LEASE_MS;
    },
    async revoking(work) {
      const subjects: string[] = [];
      let mayRepeatOne = false;
      try {
        return await store.db.transaction().execute((trx) => work(trx, (id) => subjects.push(id)));
      } catch (error) {
        mayRepeatOne = hasReason(error, "NOT_FOUND");
        throw error;
      } finally {
        cache.evict(subjects);
        tail.append(subjects);
        if (subjects.length > 0 || mayRepeatOne) await outlastProxies();
      }
    },
    stop: async () => {},
  };
}
