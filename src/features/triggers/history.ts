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
import type { ExecutionRow } from "./fire.js";
import { payloadValue } from "./payload.js";

/** The columns that a delivery shows of its execution. */
export const OF_EXECUTION = [
  "e.triggerId",
  "e.triggerName",
  "e.tenantId",
  "e.runKey",
  "e.scheduledAt",
] as const;

type DeliveryRow = Selectable<Tables["deliveries"]> &
  Pick<ExecutionRow, "triggerId" | "triggerName" | "tenantId" | "runKey" | "scheduledAt"> & {
    payload?: string;
  };

/** Executions as messages, with their deliveries and attempts. */
export async function withDeliveries(db: Db, executions: ExecutionRow[]) {
  const byId = new Map(executions.map((row) => [row.id, row]));
  const rows = await db
    .selectFrom("deliveries")
    .selectAll()
    .where(isAnyOf("executionId", [...byId.keys()]))
    .orderBy("backendId")
    .execute();
  const all = rows.map((row) => ({
    ...(byId.get(row.executionId) as ExecutionRow),
    ...row,
    payload: undefined,
  }));
  const byExecution = groupBy(await toDeliveries(db, all), ({ executionId }) => executionId);
  return executions.map((row) => {
    const deliveries = byExecution.get(row.id) ?? [];
    const payload = payloadValue(row.payload);
    return fromRow(ExecutionSchema, { ...row, payload, deliveries, status: statusOf(deliveries) });
  });
}

/** Deliveries as messages, with their attempts. */
export async function toDeliveries(db: Db, deliveries: DeliveryRow[]): Promise<Delivery[]> {
  const ids = deliveries.filter(({ attemptCount }) => attemptCount > 0).map(({ id }) => id);
  const query = db.selectFrom("attempts").selectAll().where(isAnyOf("deliveryId", ids)).orderBy("number");
  const byDelivery = groupBy(ids.length > 0 ? await query.execute() : [], ({ deliveryId }) => deliveryId);
  return deliveries.map((row) => {
    // An attempt recorded between the two reads would contradict the delivery's status.
    const attempts = (byDelivery.get(row.id) ?? []).filter(({ number }) => number <= row.attemptCount);
    return fromRow(DeliverySchema, {
      ...row,
      payload: row.payload === undefined ? null : payloadValue(row.payload),
      attempts: attempts.map((attempt) => fromRow(AttemptSchema, attempt)),
    });
  });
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
