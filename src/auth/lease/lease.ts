import type { Db } from "../../db/tables.js";
import type { Tail } from "./tail.js";

/** The lease that needs no record, and the longest that a proxy is given. Every release waits this long. */
export const SHORT_LEASE_MS = 500;
/** Timers may fire a little early, and two machines' clocks differ a little in rate. */
export const MARGIN_MS = 10;

/** Names a tenant, machine user or credential whose cached access is to end. */
export type Revoke = (subject: string) => void;

/** What a lease keeps in step with the log. */
export interface LogReader {
  evict(subjects: string[]): void;
  /** For when entries may have been missed. */
  clear(): void;
}

/**
 * Makes revocation final when it returns, without replicas and proxies knowing each other. Each
 * revocation goes in a log. A cache is trusted only for a lease after its last read of that log
 * began, and the revoking call outlasts every lease that predates its commit.
 */
export interface Lease {
  /** The end of the log that the cache reflects. */
  tail: Tail;
  /** Whether the cache may be used without `renew`. */
  isHeld(): boolean;
  /** Resolves when the cache reflects every revocation that returned before this call. */
  renew(): Promise<void>;
  /** Whether the database has gone away, and a long lease is all that keeps checks going. */
  isRidingOut(): boolean;
  /** The same, by a look at the database now. */
  isLost(): Promise<boolean>;
  /** Since the last good read of the log began. */
  ageMs(): number;
  /** How long a proxy that has read up to `tail` may trust its own cache. */
  sublet(): number;
  /** Runs a transaction that takes access away. */
  revoking<Result>(work: (trx: Db, revoke: Revoke) => Promise<Result>, db?: Db): Promise<Result>;
  stop(): Promise<void>;
}
