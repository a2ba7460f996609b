import type { Logger } from "pino";
import { fromNow, MINUTE } from "../../core/duration.js";
import { hasReason } from "../../core/errors.js";
import { type Loop, repeat } from "../../core/repeat.js";
import type { Db } from "../../db/tables.js";

import { fire } from "./fire.js";
import { nextRun } from "./schedule.js";

const BATCH = 100;

/** Runs fall due on the second. The look in between catches a trigger whose row was locked. */
const untilNextHalfSecond = () => 502 - (Date.now() % 500);

/** Fires triggers that are due. Every replica runs this; the lock on a trigger's row picks one. */
export function startScheduler(options: { db: Db; onQueued(): void; log: Logger }): Loop {
  const { db, onQueued, log } = options;

  const due = (from: Db) => from.selectFrom("triggers").where("nextRunAt", "<=", new Date());
  const reschedule = (trx: Db, id: string, nextRunAt: Date | null) =>
    trx
      .updateTable("triggers")
      .set({ nextRunAt })
      .where("id", "=", id)
      .where("nextRunAt", "<=", new Date())
      .execute();

  const fireIfDue = (id: string) =>
    db.transaction().execute(async (trx) => {
      const trigger = await due(trx)
        .selectAll()
        .where("id", "=", id)
        .forNoKeyUpdate()
        .skipLocked()
        .executeTakeFirst();
      if (!trigger?.nextRunAt) return false;
      // Counting from now makes one catch-up run of any number of missed ones.
      await reschedule(trx, id, nextRun(trigger, new Date()));
      await fire(trx, trigger, {
        source: "schedule",
        scheduledAt: trigger.nextRunAt,
        payload: trigger.payload,
      });
      return true;
    });

  return repeat({ name: "scheduler", pauseMs: untilNextHalfSecond, log }, async () => {
    let fired = false;
    for (const { id } of await due(db).select("id").orderBy("nextRunAt").limit(BATCH).execute()) {
      try {
        if (!(await fireIfDue(id))) continue;
        fired = true;
        onQueued();
      } catch (err) {
        if (hasReason(err, "UNAVAILABLE")) throw err;
        // Moved back, or it would stay at the head of the line.
        log.error({ err, triggerId: id }, "a trigger could not fire, and will be tried again in a minute");
        await reschedule(db, id, fromNow(MINUTE));
      }
    }
    return fired;
  });
}
