import { sql } from "kysely";
import { LRUCache } from "lru-cache";
import type { Logger } from "pino";
import { MINUTE } from "../core/duration.js";
import { repeat } from "../core/repeat.js";
import type { Db } from "../db/tables.js";
import type { Identity } from "./caller.js";

const BATCH = 2000;
const MAX_PENDING = 100_000;

/** Records when credentials were last used: once a minute each at most, in batches. */
export function createLastUse(db: Db, log: Logger) {
  const pending = { credentials: new Map<string, number>(), accessTokens: new Map<string, number>() };

  const reported = new LRUCache<string, true>({ max: 20_000, ttl: MINUTE / 2 });

  async function flush() {
    for (const [table, uses] of Object.entries(pending)) {
      const entries = [...uses];
      for (let start = 0; start < entries.length; start += BATCH) {
        const batch = entries.slice(start, start + BATCH);
        await write(db, table, batch);
        for (const [id] of batch) uses.delete(id);
      }
    }
  }

  const loop = repeat({ name: "last-use", pauseMs: 2000, log }, flush);
  return {
    note(identity: Identity): void {
      const now = Date.now();
      if (now - identity.lastUsedAt < MINUTE) return;
      const uses = identity.type === "machine_user" ? pending.credentials : pending.accessTokens;
      if (uses.size >= MAX_PENDING) return;
      identity.lastUsedAt = now;
      uses.set(identity.credentialId, now);
    },
    /** For a use that a proxy reports, where there is no identity to remember the last one in. */
    noteReported(credentialId: string): void {
      if (reported.has(credentialId) || pending.credentials.size >= MAX_PENDING) return;
      reported.set(credentialId, true);
      pending.credentials.set(credentialId, Date.now());
    },
    async stop(): Promise<void> {
      await loop.stop();
      await flush().catch((err) => log.warn({ err }, "the last uses of credentials were not recorded"));
    },
  };
}

/** Skips locked rows, so that two replicas cannot deadlock each other or a revocation. */
async function write(db: Db, table: string, uses: [id: string, time: number][]): Promise<void> {
  const ids = uses.map(([id]) => id);
  await sql`
    update ${sql.table(table)} as target
    set last_used_at = greatest(last_used_at, to_timestamp(used.time / 1000))
    from unnest(${ids}::uuid[], ${uses.map(([, time]) => time)}::float8[]) as used (id, time)
    where target.id = used.id
      and target.id in (select id from ${sql.table(table)} where id = any(${ids}) for no key update skip locked)
  `.execute(db);
}
