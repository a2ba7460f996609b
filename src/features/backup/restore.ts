import { sql } from "kysely";
import { lock } from "../../db/lock.js";
import { migrate, migrating, schemaVersion } from "../../db/migrate.js";
import type { Db } from "../../db/tables.js";
import type { Batch, Header } from "./format.js";

/** Fills a blank database from a backup, in one transaction. */
export async function restore(db: Db, read: () => AsyncIterable<Header | Batch>): Promise<void> {
  await migrating(db, async (trx) => {
    await lock(trx, "migrate");
    if ((await schemaVersion(trx)) > 0) {
      throw new Error(
        "The database is not empty. Restore into a new database or data directory, before a server has started on it.",
      );
    }
    for await (const entry of read()) {
      // The rows go into the schema that they came from, and migrate from there like any others.
      if ("format" in entry) {
        await migrate(trx, entry.schema);
        continue;
      }
      const table = sql.id(entry.table);
      await sql`
        insert into ${table}
        select * from json_populate_recordset(null::${table}, ${JSON.stringify(entry.rows)})`.execute(trx);
    }
    await migrate(trx);
  });
}
