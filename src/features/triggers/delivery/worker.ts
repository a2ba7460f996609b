import { setTimeout as sleep } from "node:timers/promises";
import type { Logger } from "pino";
import { batched } from "../../../core/batch.js";
import { fromNow } from "../../../core/duration.js";
import { type Loop, repeat } from "../../../core/repeat.js";
import type { Store } from "../../../db/store.js";
import { type Callback, withBodies } from "./callbacks.js";
import { createLanes } from "./lanes.js";
import { logNews } from "./news.js";
import { createPace, GATHER_MS } from "./pace.js";
import { FIRST_BACKEND, giveAllBack, giveBack, take } from "./queue.js";
import { retryDelay } from "./retry.js";
import type { Sender } from "./sender.js";
import { type Settlement, settle } from "./settle.js";

const BATCH = 400;
const MAX_HELD = 2000;
/** Beyond the attempt itself: the wait for a slot, and the recording. */
const SLACK_MS = 10_000;
const STOP_GRACE_MS = 5000;

interface Options {
  store: Store;
  sender: Sender;
  retrySchedule: number[];
  /** How many checks the server has answered from its cache so far. */
  countChecks(): number;
  /** Told each attempt's result, and how long after its due time it began. */
  onAttempt(result: "succeeded" | "retrying" | "failed", lagMs: number): void;
  log: Logger;
}

/** Takes deliveries in batches, going round the backends, and attempts each on its own. */
export function startWorker({ store, sender, retrySchedule, countChecks, onAttempt, log }: Options): Loop {
  const { db } = store;
  const lanes = createLanes();
  const held = new Set<Promise<void>>();
  const record = batched(async (batch: Settlement[]) => logNews(log, await settle(db, batch)), {
    maxSize: 1000,
    gatherMs: GATHER_MS,
  });
  const pace = createPace(countChecks);
  const putBack = batched((ids: string[]) => giveBack(db, ids));
  /** Each backend's share is what lets one take reach all those of the last round, and any newcomer. */
  let round = { after: FIRST_BACKEND, backends: 0, share: BATCH };
  let hasBacklog = false;
  let mayHoldStale = !store.shared;
  let cutOff = false;

  async function attempt(callback: Callback): Promise<unknown> {
    const outcome = await lanes.run(callback.backendId, () => sender.send(callback));
    // Neither a full lane nor our own shutdown is the backend's failure, so neither spends an attempt.
    if (!outcome || (cutOff && outcome.error)) return putBack(callback.id);

    const { statusCode, retryAfter, startedAt } = outcome;
    const succeeded = statusCode !== null && statusCode >= 200 && statusCode < 300;
    const isLast = callback.maxAttempts > 0 && callback.attemptCount + 1 >= callback.maxAttempts;
    const final = succeeded || isLast || statusCode === 410 || !callback.callbackUrl;
    const againInMs = final ? undefined : retryDelay(retrySchedule, callback.attemptCount + 1, retryAfter);
    const status = succeeded ? "succeeded" : againInMs === undefined ? "failed" : "pending";
    onAttempt(status === "pending" ? "retrying" : status, Math.max(0, +startedAt - +callback.nextAttemptAt));
    return record({
      callback,
      outcome,
      status,
      nextAttemptAt: againInMs === undefined ? null : fromNow(againInMs),
    });
  }

  function start(callback: Callback): void {
    const run = attempt(callback)
      .catch((err) =>
        log.warn({ err, deliveryId: callback.id }, "an attempt was not recorded and will be repeated"),
      )
      .then(() => {
        held.delete(run);
        // Its backend may have more that there was no room for.
        taking.wake();
      });
    held.add(run);
  }

  const taking = repeat({ name: "deliveries", pauseMs: 500, log }, async () => {
    if (mayHoldStale) await giveAllBack(db);
    mayHoldStale = false;
    if (held.size + BATCH > MAX_HELD) return false;

    await pace(hasBacklog);
    const { after, share } = round;
    const taken = await take(db, {
      after,
      limit: BATCH,
      room: lanes.room(share),
      forMs: sender.timeoutMs + SLACK_MS,
    });
    if (taken.length > 0) for (const callback of await withBodies(db, taken)) start(callback);

    const ids = [...new Set(taken.map(({ backendId }) => backendId))].sort();
    const backends = round.backends + ids.length;
    hasBacklog = taken.length >= BATCH / 4;
    round =
      taken.length === BATCH
        ? { after: ids.at(-1) ?? after, backends, share }
        : {
            after: FIRST_BACKEND,
            backends: 0,
            share: Math.max(1, Math.floor((BATCH - 1) / Math.max(1, backends))),
          };
    return hasBacklog || after !== FIRST_BACKEND;
  });

  return {
    wake: taking.wake,
    async stop() {
      await taking.stop();
      await Promise.race([Promise.all(held), sleep(STOP_GRACE_MS, undefined, { ref: false })]);
      cutOff = true;
      await sender.close();
      await Promise.all(held);
    },
  };
}
