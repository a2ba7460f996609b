import type { Selectable } from "kysely";
import {
  AttemptSchema,
  type Delivery,
  DeliverySchema,
  ExecutionSchema,
} from "../../../gen/manager/v1/execution_pb.js";
import { groupBy } from "../../core/group-by.js";
import { deleteSome } from "../../db/delete-some.js";
import { isAnyOf } from "../../db/filters.js";
import { fromRow } from "../../db/rows.js";
import type { Db, Tables } from "../../db/tables.js";
import { payloadValue } from "./payload.js";

/** Executions as messages, with their deliveries and attempts. */
export async function withDeliveries(db: Db, executions: Selectable<Tables["executions"]>[]) {
  const ids = executions.map(({ id }) => id);
  const rows = await db
    .selectFrom("deliveries")
    .selectAll()
    .where(isAnyOf("executionId", ids))
    .orderBy("id")
    .execute();
  const toDelivery = await withAttempts(db, rows);
  const byExecution = groupBy(rows, ({ executionId }) => executionId);
  return executions.map((row) => {
    const deliveries = (byExecution.get(row.id) ?? []).map(toDelivery);
    const payload = payloadValue(row.payload);
    return fromRow(ExecutionSchema, { ...row, payload, deliveries, status: statusOf(deliveries) });
  });
}

type DeliveryRow = Selectable<Tables["deliveries"]>;

/** Loads the attempts of these deliveries, and returns what turns each into a message. */
export async function withAttempts(db: Db, deliveries: DeliveryRow[]) {
  const ids = deliveries.filter(({ attemptCount }) => attemptCount > 0).map(({ id }) => id);
  const rows = await db
    .selectFrom("attempts")
    .selectAll()
    .where(isAnyOf("deliveryId", ids))
    .orderBy("number")
    .execute();
  const byDelivery = groupBy(rows, ({ deliveryId }) => deliveryId);
  return (row: DeliveryRow) => {
    // An attempt recorded between the two reads would contradict the delivery's status.
    const attempts = (byDelivery.get(row.id) ?? []).filter(({ number }) => number <= row.attemptCount);
    return fromRow(DeliverySchema, {
      ...row,
      attempts: attempts.map((attempt) => fromRow(AttemptSchema, attempt)),
    });
  };
}

const statusOf = (deliveries: Delivery[]) =>
  ["pending", "failed", "succeeded"].find((status) => deliveries.some((each) => each.status === status)) ??
  "skipped";

/** Deletes some finished executions from before a time. True if there may be more. */
export function pruneHistory(db: Db, before: Date): Promise<boolean> {
  const finished = db
    .selectFrom("executions as e")
    .select("e.id")
    .where("e.createdAt", "<", before)
    .where(({ not, exists, selectFrom }) =>
      not(
        exists(selectFrom("deliveries").whereRef("executionId", "=", "e.id").where("status", "=", "pending")),
      ),
    );
  return deleteSome(db, "executions", finished);
}
