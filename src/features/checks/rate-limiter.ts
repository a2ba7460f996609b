import { LRUCache } from "lru-cache";
import type { RateLimit } from "../../../gen/manager/v1/machine_user_pb.js";
import type { Lease } from "../../auth/lease/lease.js";
import type { Awaitable } from "../../core/awaitable.js";
import { batched } from "../../core/batch.js";
import { groupBy } from "../../core/group-by.js";
import type { Db } from "../../db/tables.js";
import { type Ask, takePermits } from "./permits.js";

/** What this replica knows of one machine user's window. Its times are by `performance.now`. */
interface Block {
  limit: RateLimit;
  permits: number;
  remaining: number;
  reset: number;
  /** The window ends between these two. Permits are good until the first, and a spent window refuses until the second. */
  endsAfter: number;
  endsBefore: number;
  spent: number;
  owed: number;
}

interface Outcome {
  headers: Record<string, string>;
  /** How long until the next window, if there was no permit. */
  waitMs?: number;
}

/**
 * Spends permits that were first taken from the database, so no crash and no number of replicas can pass a
 * limit. What a replica takes ahead is lost if the caller goes elsewhere, so that is kept to a fortieth of
 * what it has spent, or to a four-thousandth of the limit.
 */
export function createRateLimiter(db: Db, lease: Lease) {
  const blocks = new LRUCache<string, Block>({ max: 50_000 });

  function blockOf(id: string, limit: RateLimit): Block {
    let block = blocks.get(id);
    if (block?.limit.requests !== limit.requests || block.limit.windowSeconds !== limit.windowSeconds) {
      block = { limit, permits: 0, remaining: 1, reset: 0, endsAfter: 0, endsBefore: 0, spent: 0, owed: 0 };
      blocks.set(id, block);
    }
    return block;
  }

  /** Answers each waiter here and now. One that went back for a permit could find them gone, again and again. */
  const refill = batched(async (waiters: { id: string; block: Block; outcome?: Outcome }[]) => {
    for (const waiter of waiters) waiter.outcome = spend(waiter.block);
    const groups = [
      ...groupBy(
        waiters.filter(({ outcome }) => !outcome),
        ({ id }) => id,
      ),
    ];
    if (groups.length === 0) return;
    // If the limit changed while they waited, the latest counts.
    const asks = groups.map(([id, group]) => ({ id, group, block: group.at(-1)?.block as Block }));
    const sentAt = performance.now();
    const grants = await takePermits(
      db,
      asks.map(({ id, group, block }) => askFor(id, block, group.length)),
    );
    const now = performance.now();
    for (const { id, group, block } of asks) {
      // A machine user that has just been deleted has no window.
      const { leftMs, ...grant } = grants.get(id) ?? { permits: 0, remaining: 0, reset: 0, leftMs: 0 };
      if (grant.reset !== block.reset) block.spent = 0;
      Object.assign(block, grant, { owed: 0, endsAfter: sentAt + leftMs, endsBefore: now + leftMs + 1 });
      // These permits are for calls that were under way in their window, even if that has ended since.
      for (const waiter of group) waiter.outcome = block.permits > 0 ? admit(block) : refuse(block);
    }
  });

  async function askDatabase(id: string, block: Block): Promise<Outcome> {
    if (lease.isRidingOut()) return spendAlone(block);
    const waiter: Parameters<typeof refill>[0] = { id, block };
    try {
      await refill(waiter);
    } catch (error) {
      if (!waiter.outcome && !(await lease.isLost())) throw error;
    }
    return waiter.outcome ?? spendAlone(block);
  }

  return (id: string, limit: RateLimit): Awaitable<Outcome> => {
    const block = blockOf(id, limit);
    return spend(block) ?? askDatabase(id, block);
  };
}

const askFor = (id: string, { limit, spent, owed, reset }: Block, needed: number): Ask => ({
  id,
  requests: limit.requests,
  seconds: limit.windowSeconds,
  needed,
  spare: Math.floor(Math.min(spent, Math.max(spent / 40, limit.requests / 4000))),
  owed,
  owedUntil: reset,
});

/** The outcome, if it needs no word from the database. */
function spend(block: Block): Outcome | undefined {
  const now = performance.now();
  if (block.permits > 0) return now < block.endsAfter ? admit(block) : undefined;
  return block.remaining === 0 && now < block.endsBefore ? refuse(block) : undefined;
}

/** With the database away, a replica spends what it last knew the window to hold, and owns up later. */
function spendAlone(block: Block): Outcome {
  const { requests, windowSeconds } = block.limit;
  if (performance.now() >= block.endsAfter) {
    const reset = (Math.floor(Date.now() / 1000 / windowSeconds) + 1) * windowSeconds;
    const end = performance.now() + reset * 1000 - Date.now();
    if (reset > block.reset)
      Object.assign(block, { reset, permits: 0, remaining: requests, spent: 0, owed: 0 });
    block.endsAfter = block.endsBefore = end;
  }
  if (block.permits > 0) return admit(block);
  if (block.remaining === 0) return refuse(block);
  block.remaining--;
  block.owed++;
  return { headers: headersOf(block) };
}

function admit(block: Block): Outcome {
  block.permits--;
  block.spent++;
  return { headers: headersOf(block) };
}

const refuse = (block: Block): Outcome => ({
  headers: headersOf(block),
  waitMs: block.endsBefore - performance.now(),
});

const headersOf = ({ limit, permits, remaining, reset }: Block) => ({
  "x-ratelimit-limit": String(limit.requests),
  "x-ratelimit-remaining": String(permits + remaining),
  "x-ratelimit-reset": String(reset),
});
