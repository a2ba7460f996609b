import type { Logger } from "pino";
import type { Machine } from "../../auth/caller.js";
import { HOUR } from "../../core/duration.js";
import { repeat } from "../../core/repeat.js";
import type { Counts, Db } from "../../db/tables.js";
import { type Tally, write } from "./write.js";

const BATCH = 2000;
/** With this many callers waiting, they are written without a pause. */
const PLENTY = 20_000;
/** Beyond this, as in a long outage, a new caller is counted in its tenant's total only. */
const MAX_CALLERS = 150_000;

export type UsageMeter = ReturnType<typeof startUsageMeter>;

/** Counts checks in memory, and adds them to the database every few seconds. */
export function startUsageMeter(db: Db, log: Logger) {
  let hour = 0;
  let tallies = new Map<string, Tally>();
  const unwritten: Tally[] = [];
  const stats = { unattributed: 0 };

  function close(): void {
    for (const tally of tallies.values()) {
      tally.isOpen = false;
      unwritten.push(tally);
    }
    tallies = new Map();
  }

  function open(key: string, id: string | null, tenant: string): Tally {
    const tally = { id, tenant, hour, isOpen: true, admitted: 0, limited: 0, refused: 0 };
    if (tallies.set(key, tally).size === PLENTY) loop.wake();
    return tally;
  }

  async function writeClosed(): Promise<void> {
    while (unwritten.length > 0) {
      const batch = unwritten.slice(0, BATCH);
      await write(db, batch);
      unwritten.splice(0, batch.length);
    }
  }

  async function flush(): Promise<void> {
    // What a failure left goes first, so that in an outage the open tallies keep merging.
    await writeClosed();
    close();
    await writeClosed();
  }

  const loop = repeat({ name: "usage", pauseMs: 4500, log }, flush);
  return {
    stats,

    count(
      caller: Pick<Machine, "id" | "tenantId"> & Partial<Pick<Machine, "tally">>,
      outcome: keyof Counts,
      count = 1,
    ): void {
      const now = Math.floor(Date.now() / HOUR);
      if (now !== hour) {
        close();
        hour = now;
      }
      const { id, tenantId } = caller;
      let tally = caller.tally?.isOpen ? caller.tally : tallies.get(id);
      if (tally || tallies.size + unwritten.length < MAX_CALLERS) {
        tally = caller.tally = tally ?? open(id, id, tenantId);
      } else {
        stats.unattributed += count;
        tally = tallies.get(tenantId) ?? open(tenantId, null, tenantId);
      }
      tally[outcome] += count;
    },

    async stop(): Promise<void> {
      await loop.stop();
      await flush().catch((err) => log.warn({ err }, "the last usage was not recorded"));
    },
  };
}
