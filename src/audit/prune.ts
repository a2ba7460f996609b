import type { Db } from "../db/tables.js";

/** Deletes some events from before a time. True if there may be more. */
export async function pruneAudit(db: Db, before: Date): Promise<boolean> {
  const limit = 1000;
  const old = db
    .selectFrom("auditEvents")
    .select("id")
    .where("createdAt", "<", before)
    .limit(limit)
    .forUpdate()
    .skipLocked();
  const deleted = await db.deleteFrom("auditEvents").where("id", "in", old).returning("id").execute();
  return deleted.length === limit;
}
