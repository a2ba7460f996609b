import type { Selectable } from "kysely";
import { formatTime } from "../../../core/timestamp.js";
import { isAnyOf } from "../../../db/filters.js";
import type { Db, Tables } from "../../../db/tables.js";
import type { Taken } from "./queue.js";

/** All that is needed for an attempt. */
export type Callback = Taken & { body: string };

/** Leaves out a delivery whose execution has just been deleted. */
export async function withBodies(db: Db, deliveries: Taken[]): Promise<Callback[]> {
  const ids = [...new Set(deliveries.map(({ executionId }) => executionId))];
  const executions = await db.selectFrom("executions").selectAll().where(isAnyOf("id", ids)).execute();
  const bodies = new Map(executions.map((row) => [row.id, bodyOf(row)]));
  return deliveries.flatMap((delivery) => {
    const body = bodies.get(delivery.executionId);
    return body ? Object.assign(delivery, { body }) : [];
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
