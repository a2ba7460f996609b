import { isDeepStrictEqual } from "node:util";
import type { Execution, FireTriggerRequest } from "../../../gen/manager/v1/execution_pb.js";
import { asOperator, type Caller } from "../../auth/caller.js";
import { batched } from "../../core/batch.js";
import { ApiError, notFound } from "../../core/errors.js";
import { groupBy } from "../../core/group-by.js";
import { isAnyOf } from "../../db/filters.js";
import type { Db } from "../../db/tables.js";
import { audit } from "../audit/record.js";
import { type ExecutionRow, type Firing, fire } from "./fire.js";
import { withDeliveries } from "./history.js";
import { payloadText } from "./payload.js";

interface Order extends Firing {
  caller: Caller;
  /** Filled in by the batch. */
  execution?: Execution;
  isDisabled?: boolean;
}

/** Fires on demand. Calls that arrive together share a transaction, and so a wait for the disk. */
export function createFireNow(db: Db, onQueued: () => void) {
  const place = batched(async (orders: Order[]) => {
    await db.transaction().execute((trx) => fireAll(trx, orders));
    onQueued();
  }, 50);

  return async (caller: Caller, { id, payload, idempotencyKey }: FireTriggerRequest): Promise<Execution> => {
    const order: Order = {
      caller,
      triggerId: id,
      source: "manual",
      scheduledAt: new Date(),
      payload: payload && payloadText(payload),
      idempotencyKey: idempotencyKey || undefined,
    };
    await place(order);
    if (order.execution) return order.execution;

    const earlier =
      order.isDisabled !== undefined && idempotencyKey && (await firedWithKey(db, id, idempotencyKey));
    if (earlier) {
      if (order.payload && !isDeepStrictEqual(JSON.parse(order.payload), JSON.parse(earlier.payload)))
        throw new ApiError("ALREADY_EXISTS", "This idempotencyKey was used with another payload");
      return (await withDeliveries(db, [earlier]))[0] as Execution;
    }
    if (order.isDisabled)
      throw new ApiError("FAILED_PRECONDITION", "The trigger is disabled. Enable it first");
    throw notFound("Trigger");
  };
}

async function fireAll(trx: Db, orders: Order[]): Promise<void> {
  const triggers = await trx
    .selectFrom("triggers")
    .select(["id", "tenantId", "enabled", "skipIfPending"])
    .where(
      isAnyOf(
        "id",
        orders.map(({ triggerId }) => triggerId),
      ),
    )
    .execute();
  for (const order of orders) {
    const reach = asOperator(order.caller).tenantId;
    const trigger = triggers.find(
      ({ id, tenantId }) => id === order.triggerId && (reach ?? tenantId) === tenantId,
    );
    order.isDisabled = trigger && !trigger.enabled;
  }
  const allowed = orders.filter(({ isDisabled }) => isDisabled === false);
  if (allowed.length === 0) return;

  // Or two replicas could each find nothing pending.
  const takingTurns = triggers.filter(({ skipIfPending }) => skipIfPending).map(({ id }) => id);
  if (takingTurns.length > 0)
    await trx
      .selectFrom("triggers")
      .select("id")
      .where(isAnyOf("id", takingTurns))
      .orderBy("id")
      .forNoKeyUpdate()
      .execute();

  const ids = await fire(
    trx,
    allowed.map(({ caller: _, ...firing }) => firing),
  );
  const rows = await trx.selectFrom("executions").selectAll().where(isAnyOf("id", ids)).execute();
  const orderOf = ({ id }: { id: string }) => allowed[ids.indexOf(id)] as Order;
  for (const [caller, own] of groupBy(rows, (row) => orderOf(row).caller))
    await audit(trx, caller, own.map(toChange));
  for (const execution of await withDeliveries(trx, rows)) orderOf(execution).execution = execution;
}

const toChange = ({ triggerId, tenantId, triggerName }: ExecutionRow) => ({
  action: "trigger.fire" as const,
  resource: { id: triggerId, tenantId, name: triggerName },
});

const firedWithKey = (db: Db, triggerId: string, key: string) =>
  db
    .selectFrom("executions")
    .selectAll()
    .where("triggerId", "=", triggerId)
    .where("idempotencyKey", "=", key)
    .executeTakeFirst();
