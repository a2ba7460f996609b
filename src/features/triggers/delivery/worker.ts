import { setTimeout as sleep } from "node:timers/promises";
import type { Logger } from "pino";
import { batched } from "../../../core/batch.js";
import { type Loop, repeat } from "../../../core/repeat.js";
import type { Db } from "../../../db/tables.js";
import { type Callback, loadCallbacks } from "./callbacks.js";
import { createLanes } from "./lanes.js";
import type { Job, Queue } from "./queue.js";
import { putOffDelay, retryDelay } from "./retry.js";
import type { Sender } from "./sender.js";
import { type Settlement, settle } from "./settle.js";

const BATCH = 200;
const MAX_HELD = 2000;
const STOP_GRACE_MS = 5000;

interface Options {
  db: Db;
  queue: Queue;
  sender: Sender;
  retrySchedule: number[];
  /** Told each attempt's result, and how long after its due time it began. */
  onAttempt(result: "succeeded" | "retrying" | "failed", lagMs: number): void;
  log: Logger;
}

/**
 * Takes jobs in batches and runs each on its own. pg-boss's `work` would finish a batch before it
 * took the next, so one slow backend would hold up the rest.
 */
export function startWorker({ db, queue, sender, retrySchedule, onAttempt, log }: Options): Loop {
  const lanes = createLanes();
  const held = new Set<Promise<void>>();
  const record = batched((batch: Settlement[]) =>
    db.transaction().execute((trx) => settle(trx, queue, batch)),
  );
  let moreWaiting = false;
  let cutOff = false;

  async function attempt(job: Job, callback: Callback | undefined): Promise<Settlement> {
    if (callback?.attemptCount !== job.attempt - 1) return { job };
    const overdueAt = (time: Date) => Math.max(0, Number(time) - Number(callback.nextAttemptAt));
    const outcome = await lanes.run(callback.backendId, () => sender.send(callback));
    // Neither a full lane nor our own shutdown is the backend's failure, so neither spends an attempt.
    if (!outcome || (cutOff && outcome.error)) return { job, againInMs: putOffDelay(overdueAt(new Date())) };

    const { statusCode, retryAfter, startedAt } = outcome;
    const succeeded = statusCode !== null && statusCode >= 200 && statusCode < 300;
    const final = succeeded || statusCode === 410 || !callback.callbackUrl;
    const againInMs = final ? undefined : retryDelay(retrySchedule, job.attempt, retryAfter);
    const status = succeeded ? "succeeded" : againInMs === undefined ? "failed" : "pending";
    onAttempt(status === "pending" ? "retrying" : status, overdueAt(startedAt));
    return { job, attempt: { callback, outcome, status }, againInMs };
  }

  const hasRoom = () => lanes.stats.waiting < BATCH / 2 && held.size + BATCH <= MAX_HELD;

  const taking = repeat({ name: "deliveries", pauseMs: 500, log }, async () => {
    moreWaiting = true;
    if (!hasRoom()) return false;
    const jobs = await queue.take(BATCH);
    moreWaiting = jobs.length === BATCH;
    if (jobs.length === 0) return false;

    const ids = jobs.map(({ deliveryId }) => deliveryId);
    const callbacks = new Map((await loadCallbacks(db, ids)).map((callback) => [callback.id, callback]));
    for (const job of jobs) {
      const run = attempt(job, callbacks.get(job.deliveryId))
        .then(record)
        .catch((err) =>
          log.warn({ err, deliveryId: job.deliveryId }, "an attempt was not recorded and will be repeated"),
        )
        .finally(() => {
          held.delete(run);
          if (moreWaiting && hasRoom()) taking.wake();
        });
      held.add(run);
    }
    return moreWaiting;
  });
  const reclaiming = repeat({ name: "reclaim", pauseMs: 5000, log }, queue.reclaim);

  return {
    wake: taking.wake,
    async stop() {
      await Promise.all([taking.stop(), reclaiming.stop()]);
      await Promise.race([Promise.all(held), sleep(STOP_GRACE_MS, undefined, { ref: false })]);
      cutOff = true;
      await sender.close();
      await Promise.all(held);
    },
  };
}
