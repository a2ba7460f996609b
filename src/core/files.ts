import { open, readdir } from "node:fs/promises";
import { join } from "node:path";

/** Flushes a file's content, or a directory's list of names, to the disk. */
export async function syncPath(path: string): Promise<void> {
  const handle = await open(path, "r");
  try {
    await handle.sync();
  } catch (error) {
    // Some systems cannot sync a directory.
    if (!(await handle.stat()).isDirectory() || (error as NodeJS.ErrnoException).code === "EIO") throw error;
  } finally {
    await handle.close();
  }
}

export async function syncTree(directory: string): Promise<void> {
  const paths = [
    directory,
    ...(await readdir(directory, { recursive: true })).map((name) => join(directory, name)),
  ];
  // Syncs that run together share one commit of the file system's journal, which is much faster.
  while (paths.length > 0) await Promise.all(paths.splice(-32).map(syncPath));
}
