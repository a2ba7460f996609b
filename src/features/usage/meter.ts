import type { Logger } from "pino";
import type { Machine } from "../../auth/caller.js";
import { HOUR } from "../../core/duration.js";
import { hasReason } from "../../core/errors.js";
import { repeat } from "../../core/repeat.js";
import type { Counts, Db } from "../../db/tables.js";
import { type Tally, writeUsage } from "./write.js";

const BATCH = 2000;

/** When this many callers have counts waiting, they are written at once, without the usual pause. */
const WRITE_EARLY_AT = 20_000;

/** Beyond this, as in a long outage, a new caller is counted in its tenant's total only. */
const MAX_CALLERS = 150_000;

/** Counts checks in memory, and adds them to the database every few seconds. */
export interface UsageMeter {
  stats: { unattributed: number };
  count(caller: Pick<Machine, "id" | "tenantId">, outcome: keyof Counts, count?: number): void;
  stop(): Promise<void>;
}

export function startUsageMeter(db: Db, log: Logger): UsageMeter {
  let hour = 0;
  /** The tallies that are still being counted in, by caller, and those that wait to be written. */
  let open = new Map<string, Tally>();
  const closed: Tally[] = [];
  const stats = { unattributed: 0 };

  function closeTallies(): void {
    for (const tally of open.values()) closed.push(tally);
    open = new Map();
  }

  function openTally(key: string, id: string | null, tenant: string): Tally {
    const tally = { id, tenant, hour, admitted: 0, limited: 0, refused: 0 };
    if (open.set(key, tally).size === WRITE_EARLY_AT) loop.wake();
    return tally;
  }

  /** Writes what it can. The tallies of a tenant that is locked go to the back, for the next time. */
  async function writeClosed(): Promise<void> {
    for (let left = closed.length, size = BATCH; left > 0; ) {
      const batch = closed.slice(0, Math.min(left, size));
      try {
        const locked = await writeUsage(db, batch);
        closed.push(...batch.filter(({ tenant }) => locked.has(tenant)));
        size = Math.min(BATCH, size * 2);
      } catch (err) {
        if (hasReason(err, "UNAVAILABLE")) throw err;
        // Halving the batch finds the tally that the database refuses, so that it cannot block the others.
        size = Math.ceil(batch.length / 2);
        if (batch.length > 1) continue;
        log.error({ err, tenantId: batch[0]?.tenant }, "some usage could not be recorded, and was dropped");
      }
      closed.splice(0, batch.length);
      left -= batch.length;
    }
  }

  async function flush(): Promise<void> {
    // Leftovers go first. In an outage that fails, and the open tallies stay open instead of piling up.
    await writeClosed();
    closeTallies();
    await writeClosed();
  }
  const loop = repeat({ name: "usage", pauseMs: 4500, log }, flush);

  return {
    stats,
    count({ id, tenantId }, outcome, count = 1) {
      const now = Math.floor(Date.now() / HOUR);
      if (now !== hour) {
        closeTallies();
        hour = now;
      }
      let tally = open.get(id);
      if (!tally && open.size + closed.length < MAX_CALLERS) tally = openTally(id, id, tenantId);
      if (!tally) {
        stats.unattributed += count;
        tally = open.get(tenantId) ?? openTally(tenantId, null, tenantId);
      }
      tally[outcome] += count;
    },
    async stop() {
      await loop.stop();
      await flush().catch((err) => log.warn({ err }, "the last usage was not recorded"));
    },
  };
}
