import { groupBy } from "../../../core/group-by.js";
import type { Target } from "./backend-limiter.js";

/** The most deliveries in one take from the queue. */
export const TAKE_SIZE = 400;

/** The backends that had a delivery due at the last scan, and have not had their turn since, by tenant. */
export type Round = Map<string, Target[]>;

/** How many deliveries to take for a backend. */
export type Share = Target & { count: number };

/** A round may be cut short by the next scan, so it starts at a random backend. */
export function startRound(due: Target[]): Round {
  const first = Math.floor(Math.random() * due.length);
  return groupBy([...due.slice(first), ...due.slice(0, first)], ({ tenantId }) => tenantId);
}

/**
 * Plans the next take, and removes from the round the backends that it serves. Tenants get equal parts of the take,
 * and each tenant's part is divided among its backends.
 */
export function planTake(
  round: Round,
  room: { forTenant(tenantId: string, planned: number): number; forBackend(target: Target): number },
): Share[] {
  const shares: Share[] = [];
  let planned = 0;
  // The tenants with the fewest backends go first, so that what they leave is divided among the others.
  const tenants = [...round].sort(([, a], [, b]) => a.length - b.length);
  for (const [index, [tenantId, backends]] of tenants.entries()) {
    if (planned >= TAKE_SIZE) break;
    const tenantRoom = room.forTenant(tenantId, planned);
    let left = Math.min(tenantRoom, Math.ceil((TAKE_SIZE - planned) / (tenants.length - index)));
    while (left > 0 && backends.length > 0) {
      const fairShare = Math.ceil(left / backends.length);
      const backend = backends.pop() as Target;
      const count = Math.min(fairShare, room.forBackend(backend));
      if (count > 0) shares.push({ ...backend, count });
      left -= count;
      planned += count;
    }
    if (backends.length === 0 || tenantRoom <= 0) round.delete(tenantId);
  }
  return shares;
}
