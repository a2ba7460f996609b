import { ConnectError } from "@connectrpc/connect";
import { ImportKeysResponseSchema, type KeyToImport } from "../../../gen/manager/v1/machine_user_pb.js";
import { invalid } from "../../core/errors.js";
import { groupBy } from "../../core/group-by.js";
import { readKey, scopeConflict } from "../../features/machine-users/import-keys.js";
import { byLine, readAll } from "../../features/machine-users/import-problems.js";
import { readTextFile } from "../arguments.js";
import { tell } from "../output.js";
import { startProgress } from "../progress.js";
import type { Session } from "../session.js";
import { checkColumns, toKey } from "./columns.js";
import { plainName, readRows } from "./records.js";

const PER_CALL = { keys: 5000, bytes: 3_000_000 };

interface Entry {
  line: number;
  key: KeyToImport;
  usernameKey: string;
}

/** Finds whatever is wrong with the file in itself, before anything is sent. */
function readEntries(text: string, ignored: string[]): Entry[] {
  const rows = readRows(text);
  if (rows.length === 0) throw invalid("The file has a header and no keys");
  checkColumns(rows, ignored);
  const holders = new Map<string, Entry>();
  const scopes = new Map<string, string[]>();
  return readAll(rows, byLine, (row) => {
    const key = toKey(row, ignored);
    const { user, credential } = readKey(key);
    const earlier = holders.get(credential.tokenHash);
    if (earlier) throw invalid(`the key is on line ${earlier.line} too`);
    const conflict = scopeConflict(scopes.get(user.usernameKey) ?? user.scopes, user.scopes);
    if (conflict) throw invalid(conflict);
    const entry = { line: row.line, key, usernameKey: user.usernameKey };
    holders.set(credential.tokenHash, entry);
    if (!scopes.has(user.usernameKey)) scopes.set(user.usernameKey, user.scopes);
    return entry;
  });
}

/** A machine user's keys go together where they fit, so that a dry run counts it once. */
function* batchesOf(entries: Entry[]): Generator<Entry[]> {
  let [batch, bytes]: [Entry[], number] = [[], 0];
  for (const group of groupBy(entries, ({ usernameKey }) => usernameKey).values()) {
    for (const entry of group) {
      const needed = entry === group[0] ? group.length : 1;
      if (batch.length > 0 && (batch.length + needed > PER_CALL.keys || bytes > PER_CALL.bytes)) {
        yield batch;
        [batch, bytes] = [[], 0];
      }
      const { username, name, scopes, importedKey } = entry.key;
      bytes +=
        100 + 3 * scopes.length + Buffer.byteLength(`${username}${name}${scopes}${importedKey?.plain}`);
      batch.push(entry);
    }
  }
  yield batch;
}

export async function importKeyFile(
  { client, find, output }: Session,
  file: string,
  { dryRun, ignore = [] }: { dryRun?: boolean; ignore?: string[] },
): Promise<void> {
  const tenantId = await find.currentTenant();
  const entries = readEntries(await readTextFile(file), ignore.map(plainName));
  const totals = { imported: 0, skipped: 0, revoked: 0, machineUsersCreated: 0 };
  const progress = startProgress();
  for (const batch of batchesOf(entries)) {
    const keys = batch.map(({ key }) => key);
    const reply = await client.machineUsers.importKeys({ tenantId, keys, dryRun }).catch((error) => {
      progress.end();
      if (!dryRun && totals.imported > 0)
        tell(
          `${totals.imported} keys were imported before this failure. Running the command again skips them.`,
        );
      const failure = ConnectError.from(error);
      const rawMessage = failure.rawMessage
        .replace(/^Nothing was imported/, totals.imported > 0 && !dryRun ? "No more were imported" : "$&")
        .replace(/keys\[(\d+)\]/g, (_, index) => `line ${batch[index]?.line}`);
      throw Object.assign(failure, { rawMessage });
    });
    for (const count of ["imported", "skipped", "revoked", "machineUsersCreated"] as const)
      totals[count] += reply[count];
    progress.show(`${totals.imported + totals.skipped + totals.revoked} of ${entries.length} keys`);
  }
  progress.end();
  output.one(ImportKeysResponseSchema, totals);
  if (dryRun) tell("This was a dry run: nothing has changed.");
}
