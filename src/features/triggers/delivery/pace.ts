import { setTimeout as sleep } from "node:timers/promises";

/** A trickle of deliveries is gathered for this long, since a few cost the database as much as a hundred. */
export const GATHER_MS = 40;
const YIELDING_MS = 300;
/** Checks in a millisecond, above which they are worth yielding to. */
const MANY_CHECKS = 2;

/**
 * Spaces the takes from the queue. While checks and deliveries together fill the event loop, the
 * deliveries wait: each turn would otherwise serve hundreds of them and only a few dozen checks.
 */
export function createPace(countChecks: () => number) {
  const sample = () => ({
    at: performance.now(),
    checks: countChecks(),
    loop: performance.eventLoopUtilization(),
  });
  let last = sample();
  return async (hasBacklog: boolean): Promise<void> => {
    const elapsed = performance.now() - last.at;
    const isContended =
      countChecks() - last.checks > MANY_CHECKS * elapsed &&
      performance.eventLoopUtilization(last.loop).utilization > 0.9;
    const gap = isContended ? YIELDING_MS : hasBacklog ? 0 : GATHER_MS;
    if (gap > elapsed) await sleep(gap - elapsed);
    last = sample();
  };
}
