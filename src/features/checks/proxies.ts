import { setTimeout as sleep } from "node:timers/promises";
import type { Machine } from "../../auth/caller.js";
import type { Lease } from "../../auth/lease/lease.js";
import { POLL_MS } from "../../auth/lease/shared.js";
import { digestOf } from "../../auth/lease/tail.js";
import type { Receipts } from "../../auth/receipts.js";
import { MINUTE } from "../../core/duration.js";

/** Well within a receipt's life. */
const MAX_AGE_MS = 30 * MINUTE;

/** The terms on which a proxy may cache an identity, if it may. */
export function cacheTerms({ tail }: Lease, receipts: Receipts, machine: Machine) {
  if (!machine.isCached || machine.rateLimit) return undefined;
  return {
    cursor: tail.cursor(),
    subjects: [machine.credentialId, machine.id, machine.tenantId].map(digestOf),
    maxAgeMs: Math.max(0, Math.min(MAX_AGE_MS, machine.expiresAt - Date.now())),
    receipt: receipts.issue(machine),
  };
}

export async function renewProxyLease(lease: Lease, cursor: string) {
  const { tail } = lease;
  // Behind a balancer, the proxy's last answer may have come from a replica that is one read ahead.
  for (let waited = 0; tail.isBehind(cursor) && waited < 2 * POLL_MS; waited += 20) await sleep(20);
  if (!lease.isHeld()) await lease.renew();
  const subjects = tail.since(cursor);
  return { cursor: tail.cursor(), reset: !subjects, subjects, trustMs: lease.sublet() };
}
