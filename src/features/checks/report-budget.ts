import { LRUCache } from "lru-cache";
import { SECOND } from "../../core/duration.js";

/** More than 15 busy proxies could serve for one machine user. */
const MAX_USES_PER_SECOND = 500_000;

/** Proxies report every 4 s, so the budget must cover more than that at once. */
const MAX_BUDGET = 10 * MAX_USES_PER_SECOND;

/**
 * Any caller can get a receipt for its own credential, and report any number of uses with it. The returned function
 * says whether proxies could really have served that many more. It is a token bucket for each machine user.
 */
export function createReportBudget(): (machineUserId: string, uses: number) => boolean {
  const budgets = new LRUCache<string, { left: number; at: number }>({ max: 20_000 });
  return (machineUserId, uses) => {
    const now = performance.now();
    const { left, at } = budgets.get(machineUserId) ?? { left: MAX_BUDGET, at: now };
    const budget = Math.min(MAX_BUDGET, left + ((now - at) / SECOND) * MAX_USES_PER_SECOND);
    if (uses > budget) return false;
    budgets.set(machineUserId, { left: budget - uses, at: now });
    return true;
  };
}
