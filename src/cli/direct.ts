import { createWriteStream, existsSync } from "node:fs";
import { rename, rm } from "node:fs/promises";
import { join, resolve } from "node:path";
import { pipeline } from "node:stream/promises";
import { invalid } from "../core/errors.js";
import { migrate, schemaVersion } from "../db/migrate.js";
import { openStore } from "../db/open.js";
import type { Store } from "../db/store.js";
import { insertAccessToken } from "../features/access-tokens/queries.js";
import { SYSTEM } from "../features/audit/record.js";
import { dump } from "../features/backup/dump.js";
import { readBackup } from "../features/backup/format.js";
import { restore } from "../features/backup/restore.js";
import { backupFromServer } from "../features/backup/socket.js";
import { saveAdminToken } from "../server/data-dir.js";
import { readSettings, type ServerOptions, type Settings } from "../server/settings.js";
import { print, printJson, tell } from "./output.js";

// The commands that open the database themselves. They are loaded on demand, to keep the others quick.

type Options = ServerOptions & { json?: boolean };

export async function recoverToken(options: Options): Promise<void> {
  const settings = readSettings(options);
  const { token } = await withExistingStore(settings, ({ bulk }) =>
    bulk.transaction().execute(async (trx) => {
      await migrate(trx);
      return insertAccessToken(trx, SYSTEM, { name: "recovery", role: "admin" });
    }),
  );
  if (options.json) printJson({ token });
  else print(token);
  await saveAdminToken(settings.dataDir, token).then(
    () => tell(`Saved in ${join(settings.dataDir, "admin-token")} too.`),
    () => tell("Save the token now. It is not shown again."),
  );
}

export async function backUp(file: string, options: Options): Promise<void> {
  const settings = readSettings(options);
  if (existsSync(file)) throw invalid(`${file} exists already. A backup never overwrites a file`);
  // Written aside and read back, so that a file of this name is always a whole backup.
  const draft = `${file}.${process.pid}.partial`;
  const write = () => createWriteStream(draft, { mode: 0o600, flush: true });
  try {
    const fromServer = settings.databaseUrl ? undefined : await backupFromServer(settings.dataDir);
    if (fromServer) await pipeline(fromServer, write());
    else await withExistingStore(settings, ({ bulk }) => dump(bulk, write()));
    const rows = await countRows(draft);
    await rename(draft, file);
    summarize(options, "Backed up", file, rows);
  } finally {
    await rm(draft, { force: true });
  }
}

export async function restoreFrom(file: string, options: Options): Promise<void> {
  const settings = readSettings(options);
  const rows = await countRows(file);
  await withStore(settings, (store) => restore(store, file, settings.callbackTimeout));
  summarize(options, "Restored", file, rows);
}

async function countRows(file: string): Promise<Record<string, number>> {
  const counts: Record<string, number> = {};
  for await (const entry of readBackup(file)) {
    if ("table" in entry) counts[entry.table] = (counts[entry.table] ?? 0) + entry.rows.length;
  }
  return counts;
}

function summarize({ json }: Options, verb: string, file: string, rows: Record<string, number>): void {
  const counts = Object.entries(rows).map(([table, count]) => `${table.replace("_", " ")} ${count}`);
  if (json) printJson({ file, rows });
  else print(`${verb} ${file}: ${counts.join(", ")}`);
}

async function withStore<Result>(
  settings: Settings,
  work: (store: Store) => Promise<Result>,
): Promise<Result> {
  const store = await openStore(settings);
  return work(store).finally(store.close);
}

/** A mistyped location is an error, not a new and empty store. */
async function withExistingStore<Result>(settings: Settings, work: (store: Store) => Promise<Result>) {
  const { databaseUrl, dataDir } = settings;
  const where = databaseUrl ? "DATABASE_URL" : resolve(dataDir);
  const missing = new Error(`There is no Manager data at ${where}. Check DATABASE_URL and MANAGER_DATA_DIR.`);
  if (!databaseUrl && !existsSync(resolve(dataDir, "store"))) throw missing;
  return withStore(settings, async (store) => {
    if ((await schemaVersion(store.db)) === 0) throw missing;
    return work(store);
  });
}
