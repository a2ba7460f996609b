import { sql } from "kysely";
import type { Db } from "./tables.js";

/** Takes a named lock, across replicas, until the transaction ends. */
export async function lock(trx: Db, name: string): Promise<void> {
  await sql`select pg_advisory_xact_lock(hashtextextended(${`manager:${name}`}, 0))`.execute(trx);
}
