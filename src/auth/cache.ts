import { LRUCache } from "lru-cache";
import type { Identity } from "./caller.js";
import type { RevocationListener } from "./lease/lease.js";
import { statusOf } from "./status.js";
/** Active credentials, by a digest of their secret. Refusals are never kept, so new access works at once. */
export interface CredentialCache extends RevocationListener {
  stats: { hits: number; misses: number };
  size(): number;
  has(key: string): boolean;
  get(key: string): Identity | undefined;
  /** Looks a credential up, and keeps it if it is active. */
  fill(key: string, lookUp: () => Promise<Identity | undefined>): Promise<Identity | undefined>;
  /** Whether this very identity is still cached, which shows that no revocation read so far has touched it. */
  holds(identity: Identity): boolean;
}

/** The ids whose revocation ends an identity. */
export function subjectsOf(identity: Identity): string[] {
  const keyId = identity.type === "machine_user" ? identity.oauth?.keyId : undefined;
  return [identity.credentialId, identity.id, identity.tenantId, keyId].filter(
    (id) => typeof id === "string",
  );
}

export function createCredentialCache(max: number): CredentialCache {
  const held = new Set<Identity>();
  const entries = new LRUCache<string, Identity>({ max, dispose: (identity) => held.delete(identity) });
  const stats = { hits: 0, misses: 0 };
  let evictions = 0;

  return {
    stats,
    size: () => entries.size,
    has: (key) => entries.has(key),
    holds: (identity) => held.has(identity),

    get(key) {
      const identity = entries.get(key);
      if (identity && statusOf(identity) === "active") {
        stats.hits++;
        return identity;
      }
      stats.misses++;
      return undefined;
    },

    async fill(key, lookUp) {
      const evictionsBefore = evictions;
      const identity = await lookUp();
      // If a revocation arrived during the lookup, the answer may predate it, and must not be kept.
      if (identity && statusOf(identity) === "active" && evictions === evictionsBefore) {
        entries.set(key, identity);
        held.add(identity);
      }
      return identity;
    },

    onRevocations(subjects) {
      evictions++;
      const ids = new Set(subjects);
      const keys: string[] = [];
      entries.forEach((identity, key) => {
        if (subjectsOf(identity).some((subject) => ids.has(subject))) keys.push(key);
      });
      for (const key of keys) entries.delete(key);
    },

    onMissedRevocations() {
      evictions++;
      if (entries.size > 0) entries.clear();
    },
  };
}
