import { ApiError } from "../core/errors.js";
import { equalsIfGiven, namedIfGiven } from "./filters.js";
import { lock } from "./lock.js";
import { conflicts } from "./store.js";
import type { Db } from "./tables.js";

/** A tenant, or a trigger of the tenant `tenantId`. */
interface Named {
  id: string;
  name: string;
  tenantId?: string;
}

type Table = "tenants" | "triggers";

export async function isNameTaken(db: Db, table: Table, { id, name, tenantId }: Named): Promise<boolean> {
  const namesake = await db
    .selectFrom(table)
    .select("id")
    .where(equalsIfGiven("tenantId", tenantId))
    .where(namedIfGiven(name))
    .where("id", "<>", id)
    .executeTakeFirst();
  return namesake !== undefined;
}

/**
 * Reserves a name for this row until the transaction ends, or throws if it is taken. A unique index cannot do this,
 * because an earlier release may have stored names that now count as equal.
 */
export async function reserveName(trx: Db, table: Table, row: Named): Promise<void> {
  await lock(trx, `names:${row.tenantId ?? table}`);
  if (await isNameTaken(trx, table, row))
    throw new ApiError("ALREADY_EXISTS", `${conflicts[`${table}_name`]}`);
}
