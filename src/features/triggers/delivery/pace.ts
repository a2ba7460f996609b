import { setTimeout as sleep } from "node:timers/promises";

/**
 * When there are few deliveries, they are gathered for this long: a batch of 3 costs the database about as much as
 * one of 100.
 */
export const GATHER_MS = 40;
const YIELDING_MS = 300;
/** Above this many credential checks a millisecond, deliveries give way to them. */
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
