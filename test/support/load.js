import { setTimeout as sleep } from "node:timers/promises";
import { until } from "./system.js";

/** Runs `action` in parallel loops, noting when each run began and what it gave. A run that throws gives "error". */
export function startLoad(action, loops = 4, pauseMs = 25) {
  const results = [];
  let stopped = false;
  const loop = async (_, index) => {
    while (!stopped && results.length < 200_000) {
      const startedAt = performance.now();
      const value = await action(index).catch(() => "error");
      results.push({ startedAt, ms: performance.now() - startedAt, value });
      // Loops that never rest would take the processor from every other test.
      await sleep(pauseMs);
    }
  };
  const finished = Promise.all(Array.from({ length: loops }, loop));
  const since = (time) => results.filter(({ startedAt }) => startedAt > time);
  return {
    results,
    /** The distinct values of the runs that begin from now on, once there are `count` of them. */
    async next(count = 15) {
      const now = performance.now();
      await until(() => since(now).length >= count);
      return [...new Set(since(now).map(({ value }) => value))];
    },
    async stop() {
      stopped = true;
      await finished;
      return [...new Set(results.map(({ value }) => value))];
    },
  };
}
