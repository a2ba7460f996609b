import { LRUCache } from "lru-cache";
import type { RateLimit } from "../../../gen/manager/v1/machine_user_pb.js";
import type { Machine } from "../../auth/caller.js";
import type { Lease, RevocationListener } from "../../auth/lease/lease.js";
import { batched } from "../../core/batch.js";
import type { Clock } from "../../core/clock.js";
import { SECOND } from "../../core/duration.js";
import { groupBy } from "../../core/group-by.js";
import { sparePermits, windowAt } from "../../core/rate-window.js";
import { unavailable } from "../../db/store.js";
import type { Db } from "../../db/tables.js";
import { type PermitRequest, takePermits } from "./permits.js";
import {
  canDecide,
  type Decision,
  decide,
  unknownWindow,
  type WindowState,
  type Wish,
} from "./window-state.js";

/**
 * The rate limiter admits a machine user's requests up to its limit in each fixed window.
 *
 * The promise: while the database is up, no number of replicas, crashes or restarts admits more than the limit.
 *
 * The parts: the database counts the permits of each window (`permits.ts`). A replica takes a few at a time, and
 * spends one on each request (`window-state.ts`). Requests that find none wait for the next batch. A proxy takes
 * permits from a replica in the same way (`client/permits.ts`).
 *
 * Why it holds: a permit is counted on the disk before it is spent, and is never given back. A crash can only lose
 * permits.
 *
 * The exception is an outage under a long lease. A replica then spends what it last knew the window to hold. It
 * keeps that as a debt, and adds it to the count as soon as the database is back.
 */

/** How long a request keeps trying for a row that is locked. */
const LOCKED_TIMEOUT_MS = 4000;

export interface RateLimiter extends RevocationListener {
  take(machine: Pick<Machine, "id" | "tenantId">, limit: RateLimit, wish: Wish): Promise<Decision>;
  /** Adds to the database's counts what was spent during an outage. */
  payDebts(): Promise<void>;
}

const NOTHING: Wish = { needed: 0, spare: 0 };

interface Waiter {
  id: string;
  /** Used if the replica has no state for the machine user. */
  fallback: WindowState;
  /** Undefined for an entry that only carries a debt. */
  wish?: Wish;
  decision?: Decision;
}

export function createRateLimiter(
  db: Db,
  lease: Pick<Lease, "isOffline" | "checkOffline" | "ageMs">,
  clock: Clock,
): RateLimiter {
  const windows = new LRUCache<string, WindowState>({ max: 50_000 });
  const debts = new Map<string, { permits: number; reset: number; state: WindowState }>();

  /**
   * Takes permits for a batch, and hands them out at once. A waiter that came back for its permit later could find
   * it gone every time.
   */
  async function refill(waiters: Waiter[]): Promise<void> {
    const sentAt = clock.leaseTime();
    const batch = [...groupBy(waiters, ({ id }) => id)].flatMap(([id, group]) => {
      const state = windows.get(id) ?? (group[0] as Waiter).fallback;
      const waiting: (Waiter & { wish: Wish })[] = [];
      for (const waiter of group as typeof waiting) {
        if (waiter.wish && canDecide(state, waiter.wish, sentAt))
          waiter.decision = decide(state, waiter.wish, sentAt);
        else if (waiter.wish) waiting.push(waiter);
      }
      const total = (part: keyof Wish) => waiting.reduce((sum, { wish }) => sum + wish[part], 0);
      const needed = total("needed");
      const spare = needed && total("spare") + sparePermits(state.spent, state.requests);
      const { permits: owed = 0, reset: owedUntil = 0 } = debts.get(id) ?? {};
      const { requests, seconds, monthly } = state;
      const request = { id, requests, seconds, monthly, needed, spare, owed, owedUntil };
      return needed + owed > 0 ? { state, waiting, request } : [];
    });
    if (batch.length === 0) return;

    const grants = await takePermits(
      db,
      batch.map(({ request }) => request),
    );
    const now = clock.leaseTime();
    for (const { state, waiting, request } of batch) {
      // A machine user that has just been deleted gets no permits.
      const grant = grants.get(request.id) ?? { ...state, permits: 0, remaining: 0, leftMs: 0 };
      if (grant === "locked") continue;
      const { requests, seconds, monthly, reset, leftMs } = grant;
      // More may have been spent offline while this statement ran.
      const unpaid = reduceDebt(request);
      const isSameWindow = reset === state.reset && requests === state.requests;
      const permits =
        (isSameWindow ? state.permits : 0) +
        Math.max(0, Math.min(grant.permits, grant.permits + grant.remaining - unpaid));
      const remaining = Math.max(0, grant.remaining - unpaid);
      const spent = isSameWindow ? state.spent : 0;
      const ends = { earliestEnd: sentAt + leftMs, latestEnd: now + leftMs + 1 };
      Object.assign(state, { requests, seconds, monthly, reset, permits, remaining, spent }, ends);
      // These requests were under way inside the window, so they may spend its permits even if it has ended since.
      let reserved = request.needed;
      for (const waiter of waiting) {
        reserved -= waiter.wish.needed;
        waiter.decision = decide(state, waiter.wish, now, reserved);
      }
    }
  }
  const enqueue = batched(refill, { tenantOf: ({ fallback }) => fallback.tenantId });

  /** Returns what is still owed. */
  function reduceDebt({ id, owed, owedUntil }: PermitRequest): number {
    const debt = debts.get(id);
    if (debt?.reset === owedUntil) debt.permits -= owed;
    if (debt?.permits === 0) debts.delete(id);
    return debt?.permits ?? 0;
  }

  function spendOffline(id: string, state: WindowState, { needed }: Wish): Decision {
    const now = clock.leaseTime();
    if (now >= state.earliestEnd) openWindowOffline(id, state, now);
    const borrowed = Math.min(needed - state.permits, state.remaining);
    if (borrowed > 0) {
      state.remaining -= borrowed;
      state.permits += borrowed;
      debts.set(id, { permits: owedFor(id, state.reset) + borrowed, reset: state.reset, state });
    }
    return decide(state, { needed, spare: 0 }, now);
  }

  function owedFor(id: string, reset: number): number {
    const debt = debts.get(id);
    return debt?.reset === reset ? debt.permits : 0;
  }

  function openWindowOffline(id: string, state: WindowState, now: number): void {
    const wall = clock.wall();
    const { start, end } = windowAt(
      { ...state, windowSeconds: state.seconds, calendarMonth: state.monthly },
      wall,
    );
    const reset = end / SECOND;
    if (reset > state.reset) {
      // Only a window that began during the outage is known to have started from 0.
      if (wall - start >= lease.ageMs())
        throw unavailable(new Error("This replica does not know the rate limit's count"));
      const remaining = Math.max(0, state.requests - owedFor(id, reset));
      Object.assign(state, { reset, permits: 0, remaining, spent: 0 });
    }
    state.earliestEnd = state.latestEnd = now + end - wall;
  }

  return {
    async take({ id, tenantId }, limit, wish) {
      const state = windows.get(id) ?? unknownWindow(tenantId, limit);
      const beganAt = clock.leaseTime();
      if (wish.needed === 0 || canDecide(state, wish, beganAt))
        return decide(state, wish.needed === 0 ? NOTHING : wish, beganAt);
      windows.set(id, state);

      const waiter: Waiter = { id, fallback: state, wish };
      for (let pauseMs = 1; !lease.isOffline(); pauseMs = Math.min(pauseMs * 2, 25)) {
        try {
          await enqueue(waiter);
        } catch (error) {
          if (!waiter.decision && !(await lease.checkOffline())) throw error;
        }
        if (waiter.decision) return waiter.decision;
        if (lease.isOffline()) break;
        if (clock.leaseTime() - beganAt > LOCKED_TIMEOUT_MS)
          throw unavailable(new Error("Another transaction keeps the rate limit's row locked"));
        await clock.sleep(pauseMs);
      }
      return spendOffline(id, windows.get(id) ?? state, wish);
    },

    async payDebts() {
      if (lease.isOffline()) return;
      await Promise.all([...debts].map(([id, { state }]) => enqueue({ id, fallback: state })));
    },

    // A change of limit is a revocation of its machine user, and the permits taken under the old limit go with it.
    onRevocations(subjects) {
      for (const subject of subjects) windows.delete(subject);
    },
    onMissedRevocations() {
      if (windows.size > 0) windows.clear();
    },
  };
}
