import { pipeline, type Readable } from "node:stream";
import { createGunzip } from "node:zlib";
import { SCHEMA_VERSION } from "../../db/migrate.js";
import { BACKED_UP } from "../../db/tables.js";

// A backup is gzipped lines of JSON: a Header, then Batches, then an End.

export const FORMAT = "machine-manager-backup";
export const FORMAT_VERSION = 1;

export interface Header {
  format: string;
  version: number;
  /** The migration that the rows fit. */
  schema: number;
  createdAt: string;
}

export interface Batch {
  table: string;
  rows: unknown[];
}

export interface End {
  totalRows: number;
}

/** Yields the header and then the batches. Throws unless the file is whole and this release can read it. */
export async function* readBackup(source: Readable, name: string): AsyncGenerator<Header | Batch> {
  const damaged = new Error(`${name} is not a Manager backup, or it is damaged or cut short`);
  let rows: number | undefined;
  let totalRows: number | undefined;
  for await (const entry of readLines(source, damaged)) {
    if (rows === undefined) {
      if (entry.format !== FORMAT || !(entry.version >= 1 && entry.schema >= 1)) throw damaged;
      if (entry.version > FORMAT_VERSION || entry.schema > SCHEMA_VERSION) {
        throw new Error(`${name} was written by a newer release of Manager. Upgrade Manager to restore it.`);
      }
      rows = 0;
      yield entry;
    } else if (BACKED_UP.includes(entry.table) && Array.isArray(entry.rows)) {
      rows += entry.rows.length;
      yield entry;
    } else {
      totalRows = entry.totalRows;
    }
  }
  if (rows === undefined || rows !== totalRows) throw damaged;
}

async function* readLines(source: Readable, damaged: Error): AsyncGenerator<Header & Batch & End> {
  try {
    const input = pipeline(source, createGunzip(), () => {});
    for await (const line of splitLines(input)) yield { ...JSON.parse(line) };
  } catch (error) {
    throw (error as NodeJS.ErrnoException).syscall ? error : damaged;
  }
}

/** Splits at line feeds only. `readline` would also split at U+2028, and would read ahead without limit. */
async function* splitLines(input: AsyncIterable<Buffer>): AsyncGenerator<string> {
  let parts: Buffer[] = [];
  for await (let chunk of input) {
    for (let end = chunk.indexOf("\n"); end >= 0; end = chunk.indexOf("\n")) {
      yield Buffer.concat([...parts, chunk.subarray(0, end)]).toString();
      [parts, chunk] = [[], chunk.subarray(end + 1)];
    }
    if (chunk.length > 0) parts.push(chunk);
  }
  if (parts.length > 0) yield Buffer.concat(parts).toString();
}
