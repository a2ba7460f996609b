import { sql } from "kysely";
import { HOUR } from "../../core/duration.js";
import type { Db } from "../../db/tables.js";

const LIMIT = 5000;

/** Deletes some of the hours that ended before a time. True if there may be more. */
export async function pruneUsage(db: Db, before: Date): Promise<boolean> {
  for (const table of ["usage", "tenantUsage"].map((name) => sql.table(name))) {
    const { rows } = await sql`
      delete from ${table} where ctid = any(array(
        select ctid from ${table} where start < ${new Date(+before - HOUR)} limit ${LIMIT} for update skip locked
      )) returning 1`.execute(db);
    if (rows.length === LIMIT) return true;
  }
  return false;
}
