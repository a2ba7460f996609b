import { LRUCache } from "lru-cache";
import type { Identity } from "./caller.js";

export type CredentialCache = ReturnType<typeof createCredentialCache>;

/** Good credentials by their digest. Refusals are never kept, so new access works at once. */
export function createCredentialCache(max: number) {
  const entries = new LRUCache<string, Identity>({
    max,
    dispose(identity) {
      identity.isCached = false;
    },
  });
  const stats = { hits: 0, misses: 0 };
  let evictions = 0;

  return {
    stats,
    size: () => entries.size,
    has: (key: string) => entries.has(key),

    get(key: string): Identity | undefined {
      const identity = entries.get(key);
      if (identity && identity.expiresAt > Date.now()) {
        stats.hits++;
        return identity;
      }
      stats.misses++;
      return undefined;
    },

    /** Looks a credential up and keeps a good one, unless an eviction came between: the answer may predate that. */
    async fill(key: string, lookUp: () => Promise<Identity | undefined>): Promise<Identity | undefined> {
      const before = evictions;
      const identity = await lookUp();
      if (identity && identity.expiresAt > Date.now() && evictions === before) {
        entries.set(key, identity);
        identity.isCached = true;
      }
      return identity;
    },

    /** Drops whatever rests on these tenants, machine users or credentials. */
    evict(subjects: string[]): void {
      if (subjects.length === 0) return;
      evictions++;
      const ids = new Set<string | null>(subjects);
      const keys: string[] = [];
      entries.forEach(({ id, tenantId, credentialId }, key) => {
        if (ids.has(id) || ids.has(tenantId) || ids.has(credentialId)) keys.push(key);
      });
      for (const key of keys) entries.delete(key);
    },

    clear(): void {
      evictions++;
      if (entries.size > 0) entries.clear();
    },
  };
}
