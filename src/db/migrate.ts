import { sql } from "kysely";
import { lock } from "./lock.js";
import { credentials } from "./migrations/001-credentials.js";
import { triggers } from "./migrations/002-triggers.js";
import type { Db } from "./tables.js";

/** Append only: a released migration is never edited. */
const migrations = [credentials, triggers];

export const SCHEMA_VERSION = migrations.length;

/**
 * Brings the schema up to a version, within the caller's transaction. Replicas that start together
 * take turns, each holding the lock until it commits.
 */
export async function migrate(trx: Db, target = SCHEMA_VERSION): Promise<void> {
  await lock(trx, "migrate");
  await sql`create table if not exists migrations (version integer primary key)`.execute(trx);
  const current = await schemaVersion(trx);
  for (const [index, statements] of migrations.slice(current, target).entries()) {
    await sql.raw(statements).execute(trx);
    await trx
      .insertInto("migrations")
      .values({ version: current + index + 1 })
      .execute();
  }
}

/** The version that the database is at, or 0 if it is blank. Refuses one that this release cannot read. */
export async function schemaVersion(db: Db): Promise<number> {
  const { rows } = await sql<{ name: string | null }>`select to_regclass('migrations') as name`.execute(db);
  if (!rows[0]?.name) return 0;
  const applied = await db.selectFrom("migrations").select("version").execute();
  const current = Math.max(0, ...applied.map(({ version }) => version));
  if (current > SCHEMA_VERSION) {
    throw new Error(
      `The database was written by a newer release of Manager (schema ${current}; this release knows ${SCHEMA_VERSION}). Upgrade Manager to open it.`,
    );
  }
  return current;
}
