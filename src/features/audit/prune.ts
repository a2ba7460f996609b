import { deleteSome } from "../../db/delete-some.js";
import type { Db } from "../../db/tables.js";

/** Deletes some events from before a time. True if there may be more. */
export const pruneAudit = (db: Db, before: Date) =>
  deleteSome(db, "auditEvents", db.selectFrom("auditEvents").select("id").where("createdAt", "<", before));
