import { isDeepStrictEqual } from "node:util";
import { ExecutionService } from "../../../gen/manager/v1/execution_pb.js";
import { implement } from "../../api/handlers.js";
import { type Caller, inReach } from "../../auth/caller.js";
import { ApiError, notFound } from "../../core/errors.js";
import { lock } from "../../db/lock.js";
import { fetchPage } from "../../db/page.js";
import type { Store } from "../../db/store.js";
import type { Db } from "../../db/tables.js";
import { audit } from "../audit/record.js";
import { isCallable } from "../backends/queries.js";

import { fire } from "./fire.js";
import { withAttempts, withDeliveries } from "./history.js";
import { payloadText } from "./payload.js";
import { getTrigger } from "./queries.js";

const executions = (db: Db) => db.selectFrom("executions").selectAll();

export function executionService({ store: { db }, onQueued }: { store: Store; onQueued(): void }) {
  async function queueing<Result>(work: (trx: Db) => Promise<Result>): Promise<Result> {
    const result = await db.transaction().execute(work);
    onQueued();
    return result;
  }

  return implement(ExecutionService, {
    async fireTrigger(request, { caller }) {
      const row = await queueing(async (trx) => {
        const trigger = await getTrigger(trx, caller, request.id);
        const payload = request.payload ? payloadText(request.payload) : trigger.payload;
        const idempotencyKey = request.idempotencyKey || null;
        const earlier = idempotencyKey && (await firedWithKey(trx, trigger.id, idempotencyKey));
        if (earlier) {
          if (!request.payload || isDeepStrictEqual(JSON.parse(payload), JSON.parse(earlier.payload)))
            return earlier;
          throw new ApiError("ALREADY_EXISTS", "This idempotencyKey was used with another payload");
        }
        if (!trigger.enabled)
          throw new ApiError("FAILED_PRECONDITION", "The trigger is disabled. Enable it first");
        await audit(trx, caller, { action: "trigger.fire", resource: trigger });
        return fire(trx, trigger, {
          source: "manual",
          scheduledAt: new Date(),
          payload,
          idempotencyKey,
        });
      });
      return { execution: (await withDeliveries(db, [row]))[0] };
    },

    async listExecutions(request, { caller }) {
      const { id } = await getTrigger(db, caller, request.triggerId);
      const { rows, nextPageToken } = await fetchPage(
        executions(db).where("triggerId", "=", id),
        request,
        "desc",
      );
      return { executions: await withDeliveries(db, rows), nextPageToken };
    },

    async getExecution({ id }, { caller }) {
      const row = await executions(db)
        .where("id", "=", id)
        .where(inReach(caller))
        .executeTakeFirstOrThrow(() => notFound("Execution"));
      return { execution: (await withDeliveries(db, [row]))[0] };
    },

    async retryDelivery({ id }, { caller }) {
      const row = await queueing((trx) => retry(trx, caller, id));
      return { delivery: (await withAttempts(db, [row]))(row) };
    },
  });
}

/** The answer holds until the transaction ends. */
async function firedWithKey(trx: Db, triggerId: string, key: string) {
  await lock(trx, `fire:${triggerId}:${key}`);
  return executions(trx)
    .where("triggerId", "=", triggerId)
    .where("idempotencyKey", "=", key)
    .executeTakeFirst();
}

async function retry(trx: Db, caller: Caller, id: string) {
  const delivery = await trx
    .updateTable("deliveries")
    .set({ status: "pending", nextAttemptAt: new Date() })
    .from("executions")
    .whereRef("executions.id", "=", "deliveries.executionId")
    .where("deliveries.id", "=", id)
    .where(inReach(caller))
    .returningAll("deliveries")
    .returning("executions.tenantId")
    .executeTakeFirstOrThrow(() => notFound("Delivery"));
  await trx
    .selectFrom("backends")
    .select("id")
    .where("id", "=", delivery.backendId)
    .where(isCallable())
    .executeTakeFirstOrThrow(
      () => new ApiError("FAILED_PRECONDITION", "The backend or its machine user is disabled or deleted"),
    );

  await audit(trx, caller, {
    action: "delivery.retry",
    resource: { ...delivery, name: delivery.backendName },
  });
  return delivery;
}
