import type { SelectQueryBuilder } from "kysely";
import type { Db } from "./tables.js";

const LIMIT = 200;

/** Deletes a few of the rows that `ids` selects, without waiting for any lock. True if there may be more. */
export async function deleteSome<DB, From extends keyof DB>(
  db: Db,
  table: "executions" | "auditEvents",
  ids: SelectQueryBuilder<DB, From, { id: string }>,
): Promise<boolean> {
  const some = ids.limit(LIMIT).forUpdate().skipLocked();
  const deleted = await db.deleteFrom(table).where("id", "in", some).returning("id").execute();
  return deleted.length === LIMIT;
}
