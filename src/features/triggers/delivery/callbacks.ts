import { type Selectable, sql } from "kysely";
import { formatTime } from "../../../core/timestamp.js";
import { isAnyOf } from "../../../db/filters.js";
import type { Db, Tables } from "../../../db/tables.js";
import type { Taken } from "./queue.js";

/** All that is needed for an attempt. */
export type Callback = Taken & { body: string; tenantId: string; triggerId: string; maxAttempts: number };

/** Leaves out a delivery whose execution has just been deleted. */
export async function withBodies(db: Db, deliveries: Taken[]): Promise<Callback[]> {
  const ids = [...new Set(deliveries.map(({ executionId }) => executionId))];
  const executions = await db
    .selectFrom("executions as e")
    .selectAll()
    .select(sql<number>`(select max_attempts from triggers where id = e.trigger_id)`.as("maxAttempts"))
    .where(isAnyOf("id", ids))
    .execute();
  const parts = new Map(
    executions.map((row) => [
      row.id,
      {
        body: bodyOf(row),
        tenantId: row.tenantId,
        traceparent: row.traceparent,
        triggerId: row.triggerId,
        maxAttempts: row.maxAttempts,
      },
    ]),
  );
  return deliveries.flatMap((delivery) => {
    const ofExecution = parts.get(delivery.executionId);
    return ofExecution ? Object.assign(delivery, ofExecution) : [];
  });
}

/** The message `Callback` as protobuf writes it in JSON, without parsing the stored payload to write it again. */
export function bodyOf(execution: Selectable<Tables["executions"]>): string {
  const { id: executionId, triggerId, triggerName, runKey, tenantId } = execution;
  const data = {
    executionId,
    triggerId,
    triggerName,
    runKey,
    tenantId,
    scheduledAt: formatTime(execution.scheduledAt),
  };
  const head = JSON.stringify({ type: "trigger.fired", timestamp: formatTime(execution.createdAt), data });
  return `${head.slice(0, -2)},"payload":${execution.payload}}}`;
}
