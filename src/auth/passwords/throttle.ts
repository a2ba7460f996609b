import { setTimeout as sleep } from "node:timers/promises";
import { LRUCache } from "lru-cache";
import { MINUTE } from "../../core/duration.js";
import { type Refusal, refusal } from "../refusals.js";
import { BCRYPT_THREADS } from "./bcrypt.js";

const FAILURES_PER_MINUTE = 10;
const MAX_UNDER_WAY = 64 * BCRYPT_THREADS;
/** Refusals are delayed, because a flood that is refused at once comes straight back and crowds out honest callers. */
const REFUSAL_DELAY_MS = 250;

/**
 * Limits bcrypt runs: for each username, against guessing, and in total, against floods.
 * The returned function runs `attempt`, whose outcome has `matched` if the password was right.
 */
export function createPasswordThrottle() {
  const windows = new LRUCache<string, { failures: number }>({ max: 20_000, ttl: MINUTE });
  let underWay = 0;

  async function refuse(retryAfterMs: number): Promise<Refusal> {
    await sleep(REFUSAL_DELAY_MS);
    return { ...refusal("throttled"), retryAfterMs };
  }

  return async <Outcome extends { matched?: string }>(
    username: string,
    attempt: () => Promise<Outcome>,
    isCounted = true,
  ) => {
    const window = windows.get(username) ?? { failures: 0 };
    if (window.failures >= FAILURES_PER_MINUTE) return refuse(windows.getRemainingTTL(username));
    if (underWay >= MAX_UNDER_WAY) return refuse(1000);

    // Counted as a failure until it proves otherwise, so that parallel guesses gain nothing.
    if (window.failures++ === 0) windows.set(username, window);
    underWay++;
    let wrong = false;
    try {
      const outcome = await attempt();
      wrong = isCounted && outcome.matched === undefined;
      return outcome;
    } finally {
      underWay--;
      if (!wrong) window.failures--;
    }
  };
}
