import { existsSync } from "node:fs";
import { mkdir, open, rename, rm } from "node:fs/promises";
import { join, resolve } from "node:path";
import { setImmediate } from "node:timers/promises";
import { PGlite } from "@electric-sql/pglite";
import { tryLock } from "fs-native-extensions";
import { type Connection, kyselyOver, type Store } from "./store.js";

export async function openEmbedded(dataDir: string): Promise<Store> {
  await mkdir(dataDir, { recursive: true, mode: 0o700 });
  // PGlite takes no lock of its own. This one is the kernel's, so it ends with the process.
  const lockFile = await open(join(dataDir, "lock"), "a");
  try {
    if (!tryLock(lockFile.fd)) {
      throw new Error(
        `The data directory ${resolve(dataDir)} is in use by another Manager process. Stop that process, or set another MANAGER_DATA_DIR.`,
      );
    }
    const path = resolve(dataDir, "store");
    if (!existsSync(path)) await initialize(path);
    return storeOver(await PGlite.create(path), () => lockFile.close());
  } catch (error) {
    await lockFile.close();
    throw error;
  }
}

/** Builds the cluster aside and renames it, so that a crash never leaves half of one in place. */
async function initialize(path: string): Promise<void> {
  const draft = `${path}.new`;
  await rm(draft, { recursive: true, force: true });
  await mkdir(draft, { mode: 0o700 });
  await (await PGlite.create(draft)).close();
  await rename(draft, path);
}

/** PGlite has one connection. Its users take turns, a whole transaction at a time. */
function storeOver(pglite: PGlite, unlock: () => Promise<void>): Store {
  let lastInLine = Promise.resolve();
  let inLine = 0;

  async function connect(): Promise<Connection> {
    const ahead = lastInLine;
    let done: () => void;
    lastInLine = new Promise((resolve) => {
      done = resolve;
    });
    inLine++;
    await ahead;
    // Queries run on this thread. Without a break here, a queue of them would shut out cached checks.
    await setImmediate();
    return {
      query: async (sql, parameters) =>
        parameters.length > 0
          ? pglite.query(sql, parameters)
          : ((await pglite.exec(sql)).at(-1) ?? { rows: [] }),
      release() {
        inLine--;
        done();
      },
    };
  }

  const db = kyselyOver(connect);
  return {
    db,
    bulk: db,
    heartbeat: db,
    shared: false,
    poolStats: () => ({ total: 1, idle: inLine === 0 ? 1 : 0, waiting: Math.max(0, inLine - 1) }),
    async close() {
      const connection = await connect();
      await pglite.close().finally(connection.release);
      await unlock();
    },
  };
}
