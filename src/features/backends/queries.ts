import { type Selectable, type SqlBool, sql } from "kysely";
import { v7 as uuid } from "uuid";
import { BackendSchema } from "../../../gen/manager/v1/backend_pb.js";
import { type Caller, inReach, type Machine } from "../../auth/caller.js";
import { notFound } from "../../core/errors.js";
import { equalsIfGiven, notExpired } from "../../db/filters.js";
import { lock } from "../../db/lock.js";
import { fromRow } from "../../db/rows.js";
import type { Db, Tables } from "../../db/tables.js";
import { audit, SYSTEM } from "../audit/record.js";

export const missing = () => notFound("Backend");

export const toBackend = (row: Selectable<Tables["backends"]>) =>
  fromRow(BackendSchema, { ...row, enabled: row.disabledReason === null });

/** A machine user sees its own backends, and an operator those in reach. */
export const visibleTo = (caller: Caller) =>
  caller?.type === "machine_user" ? equalsIfGiven("machineUserId", caller.id) : inReach(caller);

export const backendsOf = (db: Db, caller: Caller) =>
  db.selectFrom("backends").selectAll().where(visibleTo(caller));

export const getBackend = (db: Db, caller: Caller, id: string) =>
  backendsOf(db, caller).where("id", "=", id).executeTakeFirstOrThrow(missing);

/** The condition for a row of `backends` to receive callbacks. */
export const isCallable = () => sql<SqlBool>`(
  backends.disabled_reason is null and exists (
    select from machine_users u where u.id = backends.machine_user_id and u.enabled and ${notExpired("u.expiresAt")}
  ))`;

export async function register(
  trx: Db,
  machine: Machine,
  {
    name,
    callbackUrl,
    description,
    secret,
  }: Record<"name" | "callbackUrl" | "description" | "secret", string>,
) {
  await lock(trx, `backends:${machine.id}`);
  const before = await backendsOf(trx, machine).where("name", "=", name).forNoKeyUpdate().executeTakeFirst();
  if (!before) {
    const backend = await trx
      .insertInto("backends")
      .values({
        id: uuid(),
        tenantId: machine.tenantId,
        machineUserId: machine.id,
        name,
        callbackUrl,
        description,
        secret,
      })
      .returningAll()
      .executeTakeFirstOrThrow();
    await audit(trx, machine, { action: "backend.create", resource: backend });
    return { backend, existed: false };
  }

  // Registering undoes a 410, but not an operator's decision.
  const disabledReason = before.disabledReason === "gone" ? null : before.disabledReason;
  const changes = { callbackUrl, description, disabledReason };
  const fields = (Object.keys(changes) as (keyof typeof changes)[]).filter(
    (key) => changes[key] !== before[key],
  );
  if (fields.length > 0) {
    await trx.updateTable("backends").set(changes).where("id", "=", before.id).execute();
    await audit(trx, machine, { action: "backend.update", resource: before, fields });
  }
  return { backend: { ...before, ...changes }, existed: true };
}

export async function deleteBackend(trx: Db, caller: Caller, id: string): Promise<void> {
  const resource = await trx
    .deleteFrom("backends")
    .where("id", "=", id)
    .where(visibleTo(caller))
    .returningAll()
    .executeTakeFirstOrThrow(missing);
  await audit(trx, caller, { action: "backend.delete", resource });
}

/** Disables a backend that answered 410, unless it has moved to another URL meanwhile. */
export async function markGone(trx: Db, id: string, callbackUrl: string): Promise<void> {
  const resource = await trx
    .updateTable("backends")
    .set({ disabledReason: "gone" })
    .where("id", "=", id)
    .where("callbackUrl", "=", callbackUrl)
    .where("disabledReason", "is", null)
    .returningAll()
    .executeTakeFirst();
  if (resource) await audit(trx, SYSTEM, { action: "backend.disable", resource });
}
