import { sql } from "kysely";
import { HOUR } from "../../core/duration.js";
import type { Db } from "../../db/tables.js";

const LIMIT = 5000;

/** The tables that are kept as long as usage is, each with the column that dates its rows. */
const TABLES = {
  usage: "start",
  tenantUsage: "start",
  refusals: "hour",
  revokedCredentials: "revokedAt",
  revokedAccessTokens: "revokedAt",
  deletedMachineUsers: "deletedAt",
};

/** Deletes some of the hours that ended before a time, and the records of that age. True if there may be more. */
export async function pruneUsage(db: Db, before: Date): Promise<boolean> {
  for (const [name, column] of Object.entries(TABLES)) {
    const table = sql.table(name);
    const { rows } = await sql`
      delete from ${table} where ctid = any(array(
        select ctid from ${table} where ${sql.ref(column)} < ${new Date(+before - HOUR)} limit ${LIMIT} for update skip locked
      )) returning 1`.execute(db);
    if (rows.length === LIMIT) return true;
  }
  return false;
}
