import { existsSync } from "node:fs";
import { mkdir, open, readFile, rename, rm, writeFile } from "node:fs/promises";
import { dirname, join, resolve } from "node:path";
import { tryLock } from "fs-native-extensions";
import { syncPath, syncTree } from "../../core/files.js";

/** The major version of the PostgreSQL inside the pinned PGlite. */
const MAJOR_VERSION = "19";

/**
 * Keeps a second process out, which PGlite does not. The kernel frees the lock if the process dies. Returns the
 * function that unlocks.
 */
export async function lockDirectory(dataDir: string): Promise<() => Promise<void>> {
  const firstMade = await mkdir(resolve(dataDir), { recursive: true, mode: 0o700 });
  for (let made = resolve(dataDir); firstMade && made.length >= firstMade.length; made = dirname(made))
    await syncPath(dirname(made));

  const file = await open(join(dataDir, "lock"), "a");
  if (tryLock(file.fd)) return () => file.close();
  await file.close();
  throw new Error(
    `The data directory ${resolve(dataDir)} is in use by another Manager process. Stop that process, or set another MANAGER_DATA_DIR.`,
  );
}

/** The path of a cluster that is whole and on the disk. `initdb` fills a directory, if there is none yet. */
export async function readyCluster(
  dataDir: string,
  initdb: (draft: string) => Promise<void>,
): Promise<string> {
  const path = resolve(dataDir, "store");
  if (existsSync(path)) {
    await checkVersion(path);
    await syncOnce(path);
    return path;
  }
  // It is built under another name and then renamed, so that a crash never leaves half a cluster in place.
  const draft = `${path}.new`;
  await rm(draft, { recursive: true, force: true });
  await mkdir(draft, { mode: 0o700 });
  await initdb(draft);
  await syncOnce(draft);
  await rename(draft, path);
  await syncPath(dataDir);
  return path;
}

/**
 * PostgreSQL syncs only the files that it changes. initdb and earlier releases left the others unsynced, so this
 * syncs them once.
 */
async function syncOnce(cluster: string): Promise<void> {
  const mark = join(cluster, "manager-synced");
  if (existsSync(mark)) return;
  await syncTree(cluster);
  await syncPath(dirname(cluster));
  await writeFile(mark, "");
}

async function checkVersion(cluster: string): Promise<void> {
  const version = await readFile(join(cluster, "PG_VERSION"), "utf8").catch((error) => {
    if (error.code !== "ENOENT") throw error;
    throw new Error(
      `${cluster} is not an embedded store, or is damaged: it has no PG_VERSION. Move it away, and restore a backup if you have one.`,
    );
  });
  if (version.trim() === MAJOR_VERSION) return;
  throw new Error(
    `${cluster} was written by PostgreSQL ${Number.parseFloat(version)}, and this release embeds ${MAJOR_VERSION}. Run manager backup with the release that wrote it, then manager restore with this one into a new MANAGER_DATA_DIR.`,
  );
}
