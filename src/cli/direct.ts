import { createWriteStream, existsSync } from "node:fs";
import { rename, rm } from "node:fs/promises";
import { dirname, join, resolve } from "node:path";
import { pipeline } from "node:stream/promises";
import type { Command } from "commander";
import { invalid } from "../core/errors.js";
import { syncPath } from "../core/files.js";
import { migrate, migrating, schemaVersion } from "../db/migrate.js";
import { openStore } from "../db/open.js";
import type { Store } from "../db/store.js";
import { insertAccessToken } from "../features/access-tokens/queries.js";
import { SYSTEM } from "../features/audit/record.js";
import { dump } from "../features/backup/dump.js";
import { readBackup } from "../features/backup/format.js";
import { restore } from "../features/backup/restore.js";
import { backupFromServer } from "../features/backup/socket.js";
import { saveAdminToken } from "../server/data-dir.js";
import { readSettings, type Settings } from "../server/read-settings.js";
import { print, printJson, tell } from "./output.js";
import { serverOf } from "./session.js";

// The commands that open the database themselves. They are loaded on demand, to keep the others quick.

/** A command's settings, with the store that they name. It is refused if it seems meant for a server elsewhere. */
async function targetOf(command: Command) {
  const options = command.optsWithGlobals();
  const settings = readSettings(options);
  const { databaseUrl, dataDir } = settings;
  // MANAGER_URL may be in the shell for the other commands' sake, beside a store that was named for this one.
  const isNamed =
    command.getOptionValueSourceWithGlobals("url") === "env" && (databaseUrl || options.dataDir);
  if (options.url && !isNamed && !(await serverOf(options)).isOwn) {
    throw invalid(
      `${command.name()} opens the database itself, and cannot go through --url or MANAGER_URL. Leave that out, and run it with the server's DATABASE_URL or data directory`,
    );
  }
  const { host, pathname } = URL.canParse(databaseUrl ?? "")
    ? new URL(databaseUrl ?? "")
    : { host: "DATABASE_URL", pathname: "" };
  const store = databaseUrl
    ? `PostgreSQL at ${host}${pathname}`
    : `the embedded store in ${resolve(dataDir)}`;
  return { ...settings, store, json: Boolean(options.json) };
}

type Target = Awaited<ReturnType<typeof targetOf>>;

export async function recoverToken(command: Command): Promise<void> {
  const settings = await targetOf(command);
  const { token } = await withExistingStore(settings, ({ bulk }) =>
    migrating(bulk, async (trx) => {
      await migrate(trx);
      return insertAccessToken(trx, SYSTEM, { name: "recovery", role: "admin" });
    }),
  );
  tell(`Made an admin token in ${settings.store}.`);
  if (settings.json) printJson({ token, store: settings.store });
  else print(token);
  await saveAdminToken(settings.dataDir, token).then(
    () => tell(`Saved in ${join(settings.dataDir, "admin-token")} too.`),
    () => tell("Save the token now. It is not shown again."),
  );
}

export async function backUp(file: string, command: Command): Promise<void> {
  const settings = await targetOf(command);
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
    await syncPath(dirname(file));
    summarize(settings, `Backed up ${file} from`, file, rows);
  } finally {
    await rm(draft, { force: true });
  }
}

export async function restoreFrom(file: string, command: Command): Promise<void> {
  const settings = await targetOf(command);
  const rows = await countRows(file);
  await withStore(settings, ({ bulk }) => restore(bulk, file));
  summarize(settings, `Restored ${file} into`, file, rows);
}

async function countRows(file: string): Promise<Record<string, number>> {
  const counts: Record<string, number> = {};
  for await (const entry of readBackup(file)) {
    if ("table" in entry) counts[entry.table] = (counts[entry.table] ?? 0) + entry.rows.length;
  }
  return counts;
}

function summarize({ json, store }: Target, done: string, file: string, rows: Record<string, number>): void {
  const counts = Object.entries(rows).map(([table, count]) => `${table.replace("_", " ")} ${count}`);
  if (json) printJson({ file, store, rows });
  else print(`${done} ${store}: ${counts.join(", ")}`);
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
