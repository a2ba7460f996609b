import { mkdir, readFile, rename, writeFile } from "node:fs/promises";
import { join } from "node:path";
import { syncPath } from "../core/files.js";

/** What a server leaves in its data directory for the CLI beside it. */
type Note = "admin-token" | "url";

export async function readNote(dataDir: string, note: Note): Promise<string | undefined> {
  const text = await readFile(join(dataDir, note), "utf8").catch(() => "");
  return text.trim() || undefined;
}

/** Written aside and renamed, so that the file is whole or absent. */
export async function writeNote(dataDir: string, note: Note, text: string): Promise<void> {
  await mkdir(dataDir, { recursive: true, mode: 0o700 });
  const draft = join(dataDir, `${note}.${process.pid}`);
  await writeFile(draft, `${text}\n`, { mode: 0o600, flush: true });
  await rename(draft, join(dataDir, note));
}

export async function saveAdminToken(dataDir: string, token: string): Promise<void> {
  const previous = await readNote(dataDir, "admin-token");
  // It may be the only key to another database that was served from this directory.
  if (previous && previous !== token)
    await rename(join(dataDir, "admin-token"), join(dataDir, "admin-token.previous"));
  await writeNote(dataDir, "admin-token", token);
  await syncPath(dataDir);
}
