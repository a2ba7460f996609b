/**
 * The proxy's cache of identities.
 *
 * The promise: once a revocation has returned, this cache admits nobody whose access it ended.
 *
 * The parts: the entries; a cursor, which is how far into Manager's revocation log they are up to date; and a
 * lease, which is how long they may be trusted. While requests arrive, a loop asks Manager what has been revoked
 * since the cursor, drops those entries, and gets a new cursor and lease (`lease.ts`).
 *
 * Why it holds: a lease counts from when its request was sent, and lasts 500 ms at most. A revoking call waits
 * that long after its commit. So every lease that predates a revocation has ended before the call returns.
 *
 * The entry of a caller with a rate limit also holds permits (`permits.ts`). Manager has counted each before it
 * arrives here, so no number of proxies passes a limit. A change or reset of a limit is a revocation, and drops them.
 */

import { hash, randomBytes } from "node:crypto";
import { setImmediate as nextTurn } from "node:timers/promises";
import { Code, ConnectError } from "@connectrpc/connect";
import { LRUCache } from "lru-cache";
import {
  AuthService,
  type CacheTerms,
  type GetIdentityResponse,
  type RenewLeaseResponse,
} from "../../gen/manager/v1/auth_pb.js";
import { systemClock as clock } from "../core/clock.js";
import { OAUTH_TOKEN_START } from "../core/oauth-token.js";
import { sparePermits } from "../core/rate-window.js";
import { createProxyLease } from "./lease.js";
import type { Requirements } from "./options.js";
import { type Allowance, addGrant, allowanceOf, canDecide, spend, unknownAllowance } from "./permits.js";
import { reasonOf } from "./reason.js";
import { Refused, type UnaryCall } from "./unary-call.js";
import { createUsageReports } from "./usage-reports.js";
import { copyOf, type Verdict } from "./verdict.js";

/** After a server that grants no permits has answered, it is not asked for them again for this long. */
const OLD_SERVER_PAUSE_MS = 60_000;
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
  /** Only for a caller with a rate limit. */
  allowance?: Allowance;
  /** The requests that wait for the next call for permits, and whether one is under way. */
  waiting: Waiter[];
  isRefilling: boolean;
}

interface Waiter {
  check: Check;
  resolve(verdict: Promise<Verdict | undefined> | Verdict | undefined): void;
  reject(error: unknown): void;
}

export interface ProxyCache {
  /** The verdict, or undefined if Manager must be asked. Without Manager, it refuses only over a rate limit. */
  decide(check: Check): Verdict | undefined | Promise<Verdict | undefined>;
  /** Keeps Manager's answer to a request that was sent at `askedAt`, in lease time. */
  keep(check: Check, identity: GetIdentityResponse, terms: CacheTerms, askedAt: number): void;
  /** Notes that a caller has a rate limit, and asks Manager in the background for the terms to cache it on. */
  noteLimited(check: Check): void;
  flushUsage(): Promise<void>;
}

export function createProxyCache(call: UnaryCall, size: number): ProxyCache {
  // With `max`, lru-cache would allocate room for all entries at once.
  const newEntries = () => new LRUCache<string, Entry>({ maxSize: size, sizeCalculation: () => 1 });
  // A caller that gets a new OAuth token for each request must not push other callers out.
  const caches = [newEntries(), newEntries()] as const;
  const entriesFor = (authorization: string) =>
    caches[authorization.startsWith(OAUTH_TOKEN_START, "Bearer ".length) ? 1 : 0];
  const reports = createUsageReports(call);
  const salt = randomBytes(9).toString("base64");
  const keyOf = (authorization: string) => hash("sha256", salt + authorization, "base64");
  const lease = createProxyLease(call, { onRevocations, onIdle: reports.flush });
  const fetchingTerms = new Set<string>();
  let oldServerUntil = 0;

  function onRevocations({ reset, subjects }: RenewLeaseResponse): void {
    const revoked = new Set(subjects);
    for (const entries of caches) {
      if (reset) entries.clear();
      if (revoked.size === 0) continue;
      for (const [key, { terms }] of [...entries])
        if (terms.subjects.some((subject) => revoked.has(subject))) entries.delete(key);
    }
  }

  function decide(check: Check): Verdict | undefined | Promise<Verdict | undefined> {
    const { authorization, requirements, alreadyCounted } = check;
    const entries = entriesFor(authorization);
    const entry = entries.size > 0 ? entries.get(keyOf(authorization)) : undefined;
    if (!entry) return undefined;
    const now = clock.leaseTime();
    lease.noteActivity(now);
    if (now >= lease.endsAt || now >= entry.endsAt || !meets(entry, requirements)) return undefined;
    const { identity, allowance } = entry;
    if (alreadyCounted) return { identity: copyOf(identity) };
    if (!allowance) return counted(entry, { identity: copyOf(identity) });
    if (canDecide(allowance, now)) return counted(entry, spend(allowance, identity, now));
    return new Promise((resolve, reject) => {
      entry.waiting.push({ check, resolve, reject });
      if (!entry.isRefilling) refill(entry, allowance, authorization);
    });
  }

  function counted({ terms }: Entry, verdict: Verdict): Verdict {
    reports.note(terms.receipt, verdict.refusal ? "limited" : "count");
    return verdict;
  }

  /** Takes permits for the requests that are waiting. Those that arrive meanwhile start again from `decide`. */
  async function refill(entry: Entry, allowance: Allowance, authorization: string): Promise<void> {
    entry.isRefilling = true;
    // The requests of this turn of the event loop share the call.
    await nextTurn();
    const waiters = entry.waiting.splice(0);
    const askedAt = clock.leaseTime();
    const spare =
      askedAt < allowance.earliestEnd ? sparePermits(allowance.spent + waiters.length, allowance.limit) : 0;
    try {
      const { message } = await call(
        AuthService.method.takePermits,
        { needed: waiters.length, spare, cursor: lease.cursor },
        { authorization },
      );
      if (!message.identity)
        throw new Error("The reply names no machine user. Does baseUrl lead to Manager?");
      const now = clock.leaseTime();
      const granted = allowanceOf(message, askedAt, now);
      for (const { resolve } of waiters) resolve(counted(entry, spend(granted, entry.identity, now)));
      if (message.identity.cacheTerms) addGrant(allowance, granted);
    } catch (error) {
      // Manager's own answers, such as a 401, are left to GetIdentity. In an outage that would only double the wait.
      const isOutage =
        !(error instanceof Refused) &&
        (reasonOf(error) ?? "UNAVAILABLE") === "UNAVAILABLE" &&
        !isFromOldServer(error);
      if (!isOutage) entriesFor(authorization).delete(keyOf(authorization));
      for (const { resolve, reject } of [...waiters, ...entry.waiting.splice(0)]) {
        if (isOutage) reject(error);
        else resolve(undefined);
      }
    }
    entry.isRefilling = false;
    for (const { check, resolve } of entry.waiting.splice(0)) resolve(decide(check));
  }

  function isFromOldServer(error: unknown): boolean {
    const isOld = ConnectError.from(error).code === Code.Unimplemented;
    if (isOld) oldServerUntil = clock.leaseTime() + OLD_SERVER_PAUSE_MS;
    return isOld;
  }

  function keep(
    { authorization, requirements }: Check,
    identity: GetIdentityResponse,
    terms: CacheTerms,
    askedAt: number,
    isLimited = false,
  ): void {
    lease.cursor ??= terms.cursor;
    lease.noteActivity(clock.leaseTime());
    // An answer from another place in the log may predate a revocation that this cache has already applied.
    if (terms.cursor !== lease.cursor) return;
    const key = keyOf(authorization);
    const entries = entriesFor(authorization);
    const stored = entries.peek(key);
    const earlier = stored?.identity.machineUserId === identity.machineUserId ? stored : undefined;
    const tenants = [...new Set([...(earlier?.tenants ?? []), requirements.tenant ?? []].flat())].slice(
      -MAX_TENANT_SPELLINGS,
    );
    const allowance = isLimited ? (earlier?.allowance ?? unknownAllowance()) : undefined;
    entries.set(key, {
      identity,
      terms,
      endsAt: askedAt + terms.maxAgeMs,
      tenants,
      allowance,
      waiting: [],
      isRefilling: false,
    });
  }

  async function fetchTerms(check: Check, key: string): Promise<void> {
    const { authorization } = check;
    const askedAt = clock.leaseTime();
    const request = { cursor: lease.cursor, requirements: requirementsOf(check) };
    try {
      const { identity } = (await call(AuthService.method.takePermits, request, { authorization })).message;
      if (identity?.cacheTerms) keep(check, identity, identity.cacheTerms, askedAt, true);
    } catch (error) {
      // Until this succeeds, the caller's requests keep going to Manager.
      isFromOldServer(error);
    }
    fetchingTerms.delete(key);
  }

  return {
    decide,
    keep,
    flushUsage: reports.flush,

    noteLimited(check) {
      const [key, now] = [keyOf(check.authorization), clock.leaseTime()];
      const entry = entriesFor(check.authorization).peek(key);
      const isCached = entry?.allowance && now < entry.endsAt && meets(entry, check.requirements);
      if (isCached || now < oldServerUntil || fetchingTerms.has(key)) return;
      fetchingTerms.add(key);
      fetchTerms(check, key);
    },
  };
}

const meets = ({ tenants, identity }: Entry, { tenant, scopes, audience }: Requirements) =>
  (audience === undefined || identity.audience.includes(audience)) &&
  (tenant === undefined || tenants.includes(tenant)) &&
  (scopes?.every((scope) => identity.scopes.includes(scope)) ?? true);

/** A check's requirements, as the fields of a request to Manager. */
export const requirementsOf = ({ requirements: { tenant, scopes, audience } }: Check) => ({
  tenant: tenant === undefined ? [] : [tenant],
  scope: scopes,
  audience: audience === undefined ? [] : [audience],
});
