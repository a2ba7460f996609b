/**
 * The proxy's cache of identities.
 *
 * The promise: once a revocation has returned, this cache admits nobody whose access it ended.
 *
 * The parts: the entries; a cursor, which is how far into Manager's revocation log they are up to date; and a
 * lease, which is how long they may be trusted. While requests arrive, a loop asks Manager what has been revoked
 * since the cursor, drops those entries, and gets a new cursor and lease.
 *
 * Why it holds: a lease counts from when its request was sent, and lasts 500 ms at most. A revoking call waits
 * that long after its commit. So every lease that predates a revocation has ended before the call returns.
 */
import { hash, randomBytes } from "node:crypto";
import { setTimeout as sleep } from "node:timers/promises";
import { LRUCache } from "lru-cache";
import { AuthService, type CacheTerms, type GetIdentityResponse } from "../../gen/manager/v1/auth_pb.js";
import { systemClock as clock } from "../core/clock.js";
import type { Requirements } from "./options.js";
import type { UnaryCall } from "./unary-call.js";
import { createUsageReports } from "./usage-reports.js";

const RENEW_EVERY_MS = 100;
const MAX_LEASE_MS = 500;
/** With no request for this long, the client stops renewing its lease. */
const IDLE_MS = 1000;
const MAX_TENANT_SPELLINGS = 16;

/** One request to be admitted or refused. */
export interface Check {
  authorization: string;
  requirements: Requirements;
  /** An earlier guard has admitted and counted this request. */
  alreadyCounted: boolean;
}

interface Entry {
  identity: GetIdentityResponse;
  terms: CacheTerms;
  endsAt: number;
  /** The spellings of its tenant that Manager has accepted. Only Manager knows how names compare. */
  tenants: string[];
}

export interface ProxyCache {
  /** The identity, if the cache can admit this request. The cache never refuses: it leaves that to Manager. */
  admit(check: Check): GetIdentityResponse | undefined;
  /** Keeps Manager's answer to a request that was sent at `askedAt`, in lease time. */
  keep(check: Check, identity: GetIdentityResponse, terms: CacheTerms, askedAt: number): void;
  flushUsage(): Promise<void>;
}

export function createProxyCache(call: UnaryCall, size: number): ProxyCache {
  // With `max`, lru-cache would allocate room for all entries at once.
  const entries = new LRUCache<string, Entry>({ maxSize: size, sizeCalculation: () => 1 });
  const reports = createUsageReports(call);
  const salt = randomBytes(9).toString("base64");
  const keyOf = (authorization: string) => hash("sha256", salt + authorization, "base64");
  let cursor: string | undefined;
  let leaseEndsAt = 0;
  let usedAt = 0;
  let isRenewing = false;

  async function renewLease(): Promise<void> {
    const askedAt = clock.leaseTime();
    const { message } = await call(AuthService.method.renewLease, { cursor }, { timeoutMs: MAX_LEASE_MS });
    // An empty 200 from something that is not Manager decodes as an empty message.
    if (message.cursor === "") return;
    if (message.reset) entries.clear();
    if (message.subjects.length > 0) {
      const revoked = new Set(message.subjects);
      for (const [key, { terms }] of [...entries])
        if (terms.subjects.some((subject) => revoked.has(subject))) entries.delete(key);
    }
    leaseEndsAt = askedAt + Math.min(message.trustMs, MAX_LEASE_MS);
    cursor = message.cursor;
  }

  async function renewUntilIdle(): Promise<void> {
    isRenewing = true;
    while (clock.leaseTime() - usedAt < IDLE_MS) {
      // A failure needs no handling: the lease runs out, and requests go to Manager.
      await renewLease().catch(() => {});
      await sleep(RENEW_EVERY_MS, undefined, { ref: false });
    }
    isRenewing = false;
    await reports.flush();
  }

  function noteActivity(now: number): void {
    usedAt = now;
    if (!isRenewing) renewUntilIdle();
  }

  return {
    flushUsage: reports.flush,

    admit({ authorization, requirements: { tenant, scopes }, alreadyCounted }) {
      const entry = entries.size > 0 ? entries.get(keyOf(authorization)) : undefined;
      if (!entry) return undefined;
      const now = clock.leaseTime();
      noteActivity(now);
      const { identity } = entry;
      if (now >= leaseEndsAt || now >= entry.endsAt) return undefined;
      if (tenant !== undefined && !entry.tenants.includes(tenant)) return undefined;
      if (scopes && !scopes.every((scope) => identity.scopes.includes(scope))) return undefined;
      if (!alreadyCounted) reports.note(entry.terms.receipt);
      return identity;
    },

    keep({ authorization, requirements: { tenant } }, identity, terms, askedAt) {
      cursor ??= terms.cursor;
      noteActivity(clock.leaseTime());
      // An answer from another place in the log may predate a revocation that this cache has already applied.
      if (terms.cursor !== cursor) return;
      const key = keyOf(authorization);
      const earlier = entries.peek(key);
      const tenants = earlier?.identity.tenantId === identity.tenantId ? earlier.tenants : [];
      if (tenant !== undefined && !tenants.includes(tenant)) tenants.push(tenant);
      const endsAt = askedAt + terms.maxAgeMs;
      entries.set(key, { identity, terms, endsAt, tenants: tenants.slice(-MAX_TENANT_SPELLINGS) });
    },
  };
}
