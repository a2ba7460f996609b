import { sql } from "kysely";
import { v7 as uuid } from "uuid";
import type { Machine } from "../../auth/caller.js";
import { lock } from "../../db/lock.js";
import type { Db } from "../../db/tables.js";
import { audit } from "../audit/record.js";
import { tokenAfter } from "./callback-token.js";
import { backendsOf, deleteBackend } from "./queries.js";

type Details = Record<"name" | "callbackUrl" | "description" | "secret", string> & {
  callbackToken?: string | null;
};

/** Registering again enables a backend that a 410 disabled, but not one that an operator disabled. */
const reasonAfterRegistering = (reason: "gone" | "operator" | null | undefined) =>
  reason === "operator" ? reason : null;

export async function register(trx: Db, machine: Machine, details: Details) {
  await lock(trx, `backends:${machine.id}`);
  const before = await backendsOf(trx, machine)
    .where("name", "=", details.name)
    .forNoKeyUpdate()
    .executeTakeFirst();
  if (!before) return { backend: await insert(trx, machine, details), existed: false };

  const changes = {
    callbackUrl: details.callbackUrl,
    description: details.description,
    callbackToken: tokenAfter(before, details),
    disabledReason: reasonAfterRegistering(before.disabledReason),
  };
  const fields = (Object.keys(changes) as (keyof typeof changes)[]).filter(
    (key) => changes[key] !== before[key],
  );
  if (fields.length > 0) {
    await trx.updateTable("backends").set(changes).where("id", "=", before.id).execute();
    await audit(trx, machine, { action: "backend.update", resource: before, fields });
  }
  return { backend: { ...before, ...changes }, existed: true };
}

async function insert(trx: Db, machine: Machine, details: Details) {
  const departed = await trx
    .deleteFrom("departedBackends")
    .where("machineUserId", "=", machine.id)
    .where("name", "=", details.name)
    .returningAll()
    .executeTakeFirst();
  const backend = await trx
    .insertInto("backends")
    .values({
      id: departed?.id ?? uuid(),
      tenantId: machine.tenantId,
      machineUserId: machine.id,
      disabledReason: reasonAfterRegistering(departed?.disabledReason),
      ...details,
    })
    .returningAll()
    .executeTakeFirstOrThrow();
  await audit(trx, machine, { action: "backend.create", resource: backend });
  return backend;
}

/** If a trigger names the backend, its id is kept for when it registers again. */
export async function deregister(trx: Db, machine: Machine, id: string): Promise<void> {
  await lock(trx, `backends:${machine.id}`);
  const { name, disabledReason } = await deleteBackend(trx, machine, id);
  await sql`
    insert into departed_backends select ${machine.id}, ${name}, ${id}, ${disabledReason}
    where exists (select from triggers where tenant_id = ${machine.tenantId} and ${id}::uuid = any(backend_ids))
    on conflict (machine_user_id, name) do update set id = excluded.id, disabled_reason = excluded.disabled_reason
  `.execute(trx);
}
