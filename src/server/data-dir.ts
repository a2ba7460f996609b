import { mkdir, readFile, rename, writeFile } from "node:fs/promises";
import { join } from "node:path";
import { syncPath } from "../core/files.js";

/** What a server leaves in its data directory for the CLI beside it. */
type DataFile = "admin-token" | "url";

export async function readDataFile(dataDir: string, file: DataFile): Promise<string | undefined> {
  const text = await readFile(join(dataDir, file), "utf8").catch(() => "");
  return text.trim() || undefined;
}

/** Written under another name and then renamed, so that a reader never sees half a file. */
export async function writeDataFile(dataDir: string, file: DataFile, text: string): Promise<void> {
  await mkdir(dataDir, { recursive: true, mode: 0o700 });
  const draft = join(dataDir, `${file}.${process.pid}`);
  await writeFile(draft, `${text}\n`, { mode: 0o600, flush: true });
  await rename(draft, join(dataDir, file));
}

export async function saveAdminToken(dataDir: string, token: string): Promise<void> {
  const previous = await readDataFile(dataDir, "admin-token");
  // The old token is kept, since it may be the only one for another database that was served from this directory.
  if (previous && previous !== token)
    await rename(join(dataDir, "admin-token"), join(dataDir, "admin-token.previous"));
  await writeDataFile(dataDir, "admin-token", token);
  await syncPath(dataDir);
}
