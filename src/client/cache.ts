import { hash, randomBytes } from "node:crypto";
import { setTimeout as sleep } from "node:timers/promises";
import { AuthService, type CacheTerms, type GetIdentityResponse } from "../../gen/manager/v1/auth_pb.js";
import type { Lane } from "./lane.js";
import { createReports } from "./reports.js";
import type { Requirements } from "./requirements.js";

const POLL_MS = 100;
const MAX_TRUST_MS = 500;
/** With no request for this long, the client stops asking. */
const IDLE_MS = 1000;

interface Entry {
  identity: GetIdentityResponse;
  terms: CacheTerms;
  endsAt: number;
  /** The spellings of its tenant that Manager has accepted. How names compare is for Manager alone to say. */
  tenants: string[];
}

export type ProxyCache = ReturnType<typeof createProxyCache>;

/** Identities that Manager has confirmed, trusted only while the lease that it gives is running. */
export function createProxyCache(lane: Lane, size: number) {
  const entries = new Map<string, Entry>();
  const reports = createReports(lane);
  const salt = randomBytes(9).toString("base64");
  const keyOf = (authorization: string) => hash("sha256", salt + authorization, "base64");
  let cursor: string | undefined;
  // By two clocks, since the monotonic one may stand still while the machine is suspended.
  let trustedUntil = { monotonic: 0, wall: 0 };
  let usedAt = 0;
  let isRenewing = false;

  async function renew(): Promise<void> {
    const [monotonic, wall] = [performance.now(), Date.now()];
    const { message } = await lane(AuthService.method.renewLease, { cursor }, { timeoutMs: MAX_TRUST_MS });
    if (message.cursor === "") return;
    if (message.reset) entries.clear();
    if (message.subjects.length > 0) {
      const revoked = new Set(message.subjects);
      for (const [key, { terms }] of entries)
        if (terms.subjects.some((each) => revoked.has(each))) entries.delete(key);
    }
    const trustMs = Math.min(message.trustMs, MAX_TRUST_MS);
    trustedUntil = { monotonic: monotonic + trustMs, wall: wall + trustMs };
    cursor = message.cursor;
  }

  async function keepRenewing(): Promise<void> {
    isRenewing = true;
    while (performance.now() - usedAt < IDLE_MS) {
      // A failure needs no handling: the lease runs out, and requests go to Manager.
      await renew().catch(() => {});
      await sleep(POLL_MS, undefined, { ref: false });
    }
    isRenewing = false;
    await reports.flush();
  }

  function use(now: number): void {
    usedAt = now;
    if (!isRenewing) keepRenewing();
  }

  return {
    flush: reports.flush,

    /** The identity, if the cache can admit this request. Every other verdict is Manager's to give. */
    admit(authorization: string, { tenant, scopes }: Requirements): GetIdentityResponse | undefined {
      const entry = entries.size > 0 ? entries.get(keyOf(authorization)) : undefined;
      if (!entry) return undefined;
      const now = performance.now();
      use(now);
      const { identity } = entry;
      if (now >= trustedUntil.monotonic || now >= entry.endsAt || Date.now() >= trustedUntil.wall)
        return undefined;
      if (tenant !== undefined && !entry.tenants.includes(tenant)) return undefined;
      if (scopes && !scopes.every((scope) => identity.scopes.includes(scope))) return undefined;
      reports.note(entry.terms.receipt);
      return identity;
    },

    /** Keeps Manager's answer to a request that was sent at `askedAt`. */
    keep(
      authorization: string,
      { tenant }: Requirements,
      identity: GetIdentityResponse,
      terms: CacheTerms,
      askedAt: number,
    ): void {
      cursor ??= terms.cursor;
      use(performance.now());
      // An answer from an earlier place in the log may predate an eviction that has been applied here.
      if (terms.cursor !== cursor) return;
      const key = keyOf(authorization);
      const earlier = entries.get(key);
      const tenants = earlier?.identity.tenantId === identity.tenantId ? earlier.tenants.slice(-15) : [];
      if (tenant !== undefined && !tenants.includes(tenant)) tenants.push(tenant);
      entries.delete(key);
      if (entries.size >= size) entries.delete(entries.keys().next().value ?? "");
      entries.set(key, { identity, terms, endsAt: askedAt + terms.maxAgeMs, tenants });
    },
  };
}
