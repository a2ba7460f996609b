import { CompiledQuery } from "kysely";
import PgBoss from "pg-boss";
import { lock } from "../../../db/lock.js";
import type { Store } from "../../../db/store.js";
import type { Db } from "../../../db/tables.js";

const NAME = "deliveries";

/** Asks for one attempt. If that attempt has been recorded already, the job is a duplicate and is dropped. */
export interface Task {
  deliveryId: string;
  attempt: number;
}

export interface Job extends Task {
  id: string;
}

export interface NewTask extends Task {
  /** The more that its backend has waiting, the further back a task goes, so that others pass it. */
  backlog: number;
  delayMs?: number;
}

/** The backlog of a task whose backend has been failing or slow. */
export const LAST_IN_LINE = 100;

export type Queue = Awaited<ReturnType<typeof openQueue>>;

/** Runs pg-boss's SQL through Kysely, so that it shares our transactions and the embedded store's connection. */
const through = (db: Db): PgBoss.Db => ({
  executeSql(text, values) {
    // Its scripts begin their own transaction, and would leave it open when they fail, or commit ours.
    const script = /^\s*BEGIN;(.*)COMMIT;\s*$/s.exec(text)?.[1];
    const run = (on: Db) => on.withoutPlugins().executeQuery(CompiledQuery.raw(script ?? text, values));
    return script && !db.isTransaction ? db.transaction().execute(run) : run(db);
  },
});

const bossOn = (db: Db) =>
  new PgBoss({ db: through(db), schema: "manager_queue", supervise: false, schedule: false });

/** Replicas take turns, because pg-boss fails or deadlocks when two install at the same moment. */
async function install(trx: Db): Promise<void> {
  await lock(trx, "queue");
  const boss = await bossOn(trx).start();
  await boss.createQueue(NAME);
}

/**
 * pg-boss holds the attempts that are still to be made; history is in our own tables. So a finished
 * job is deleted rather than archived, and pg-boss retries only a job whose process died.
 */
export async function openQueue({ db, bulk }: Store, attemptTimeoutMs: number) {
  await bulk.transaction().execute(install);
  const boss = await bossOn(db).start();
  const expireInSeconds = Math.ceil(attemptTimeoutMs / 1000) + 10;

  return {
    async add(trx: Db, tasks: NewTask[]): Promise<void> {
      if (tasks.length === 0) return;
      const jobs = tasks.map(({ deliveryId, attempt, backlog, delayMs = 0 }) => ({
        name: NAME,
        data: { deliveryId, attempt },
        priority: -backlog,
        startAfter: `${Math.round(delayMs) / 1000} seconds`,
        expireInSeconds,
        retryLimit: 1_000_000,
      }));
      await boss.insert(jobs, { db: through(trx) });
    },

    async take(batchSize: number): Promise<Job[]> {
      const jobs = await boss.fetch<Task>(NAME, { batchSize });
      return jobs.map(({ id, data }) => ({ id, ...data }));
    },

    async remove(trx: Db, jobs: Job[]): Promise<void> {
      const ids = jobs.map(({ id }) => id);
      await boss.deleteJob(NAME, ids, { db: through(trx) });
    },

    /** Puts back the jobs that were taken and never finished. */
    reclaim: () => boss.expire(),
  };
}

/** Queues every pending delivery, as a restored database needs: a backup holds no jobs. */
export async function queuePending(trx: Db, queue: Queue): Promise<void> {
  const pending = await trx
    .selectFrom("deliveries")
    .select(["id", "attemptCount", "nextAttemptAt"])
    .where("status", "=", "pending")
    .execute();
  await queue.add(
    trx,
    pending.map(({ id, attemptCount, nextAttemptAt }) => ({
      deliveryId: id,
      attempt: attemptCount + 1,
      backlog: attemptCount > 0 ? LAST_IN_LINE : 0,
      delayMs: Math.max(0, Number(nextAttemptAt) - Date.now()),
    })),
  );
}
