import type { Insertable } from "kysely";
import { v7 as uuid } from "uuid";
import { isAnyOf } from "../../db/filters.js";
import { insertMany } from "../../db/insert-many.js";
import type { Db, Tables } from "../../db/tables.js";
import { isCallable } from "../backends/queries.js";

import type { TriggerRow } from "./queries.js";

type Firing = Pick<Insertable<Tables["executions"]>, "source" | "scheduledAt" | "payload" | "idempotencyKey">;

/** Records an execution and queues its deliveries. They commit together or not at all. */
export async function fire(trx: Db, trigger: TriggerRow, firing: Firing) {
  const { tenantId, runKey, backendIds } = trigger;
  const execution = await trx
    .insertInto("executions")
    .values({ id: uuid(), triggerId: trigger.id, triggerName: trigger.name, tenantId, runKey, ...firing })
    .returningAll()
    .executeTakeFirstOrThrow();

  const backends = await trx
    .selectFrom("backends")
    .select(["id", "name"])

    .where("tenantId", "=", tenantId)
    .where(isCallable())
    .$if(backendIds.length > 0, (query) => query.where(isAnyOf("id", backendIds)))
    .orderBy("id")
    .execute();

  const deliveries = backends.map(({ id, name }) => ({
    id: uuid(),
    executionId: execution.id,
    backendId: id,
    backendName: name,
    status: "pending" as const,
    attemptCount: 0,
    nextAttemptAt: firing.scheduledAt,
    takenUntil: null,
  }));
  await insertMany(trx, "deliveries", deliveries);
  return execution;
}
