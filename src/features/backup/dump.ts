import type { Writable } from "node:stream";
import { pipeline } from "node:stream/promises";
import { createGzip } from "node:zlib";
import { sql } from "kysely";
import { schemaVersion } from "../../db/migrate.js";
import { BACKED_UP, type Db } from "../../db/tables.js";
import { type End, FORMAT, FORMAT_VERSION, type Header } from "./format.js";

/** Writes a backup of one moment, however much is written meanwhile. */
export function dump(db: Db, destination: Writable): Promise<void> {
  const gzip = createGzip();
  // A pipeline into a stream that has closed cleanly waits for ever, and would keep its transaction.
  destination.once("close", () => gzip.destroy());
  return db
    .transaction()
    .setIsolationLevel("repeatable read")
    .execute((trx) => pipeline(lines(trx), gzip, destination));
}

/** A line is held in memory whole, and a row with a payload can take 64 KiB. */
const rowsPerLine = (table: string) => (table === "triggers" || table === "executions" ? 100 : 500);

async function* lines(trx: Db): AsyncGenerator<string> {
  const schema = await schemaVersion(trx);
  const header: Header = {
    format: FORMAT,
    version: FORMAT_VERSION,
    schema,
    createdAt: new Date().toISOString(),
  };
  yield `${JSON.stringify(header)}\n`;

  const end: End = { totalRows: 0 };
  // A store that an earlier release wrote lacks the later tables, and a backup must not migrate it.
  const { rows: tables } = await sql<{ table: string }>`
    select relname::text as "table" from unnest(${BACKED_UP}::text[]) with ordinality as listed (name, place)
    join pg_class on relname = name
      and relnamespace = (select relnamespace from pg_class where oid = 'migrations'::regclass)
    order by place`.execute(trx);
  for (const { table } of tables) {
    await sql`declare rows cursor for select row_to_json(t)::text as json from ${sql.id(table)} t`.execute(
      trx,
    );
    for (;;) {
      const { rows } = await sql<{ json: string }>`fetch ${sql.lit(rowsPerLine(table))} from rows`.execute(
        trx,
      );
      if (rows.length === 0) break;
      end.totalRows += rows.length;
      yield `{"table":"${table}","rows":[${rows.map(({ json }) => json)}]}\n`;
    }
    await sql`close rows`.execute(trx);
  }
  yield `${JSON.stringify(end)}\n`;
}
