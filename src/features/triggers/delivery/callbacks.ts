import { create, toJsonString } from "@bufbuild/protobuf";
import { timestampFromDate } from "@bufbuild/protobuf/wkt";
import { CallbackSchema, TriggerFiredSchema } from "../../../../gen/manager/v1/callback_pb.js";
import { isAnyOf } from "../../../db/filters.js";
import { fromRow } from "../../../db/rows.js";
import type { Db } from "../../../db/tables.js";
import { isCallable } from "../../backends/queries.js";
import { payloadValue } from "../payload.js";

export type Callback = Awaited<ReturnType<typeof loadCallbacks>>[number];

/** All that is needed to attempt those of these deliveries that are still pending. */
export async function loadCallbacks(db: Db, deliveryIds: string[]) {
  const deliveries = await db
    .selectFrom("deliveries as d")
    .leftJoin("backends", (join) => join.onRef("backends.id", "=", "d.backendId").on(isCallable()))
    .select(["d.id", "d.executionId", "d.backendId", "d.status", "d.attemptCount", "d.nextAttemptAt"])
    .select(["callbackUrl", "secret", "previousSecret", "previousSecretEndsAt"])
    .where(isAnyOf("d.id", deliveryIds))
    .execute();
  const executionIds = [...new Set(deliveries.map(({ executionId }) => executionId))];
  const executions = await db
    .selectFrom("executions")
    .selectAll()
    .where(isAnyOf("id", executionIds))
    .execute();

  const bodies = new Map(
    executions.map((row) => {
      const data = fromRow(TriggerFiredSchema, {
        ...row,
        executionId: row.id,
        payload: payloadValue(row.payload),
      });
      const message = create(CallbackSchema, {
        type: "trigger.fired",
        timestamp: timestampFromDate(row.createdAt),
        data,
      });
      return [row.id, toJsonString(CallbackSchema, message, { alwaysEmitImplicit: true })];
    }),
  );
  return deliveries.flatMap((delivery) => {
    const body = bodies.get(delivery.executionId);
    return body && delivery.status === "pending" ? { ...delivery, body } : [];
  });
}
