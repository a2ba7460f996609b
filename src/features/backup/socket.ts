import { once } from "node:events";
import { chmod, rm } from "node:fs/promises";
import { connect, createServer, type Socket } from "node:net";
import { resolve } from "node:path";
import type { Logger } from "pino";
import type { Db } from "../../db/tables.js";
import { dump } from "./dump.js";

/** Some systems cut a socket's path off at 104 bytes. */
function socketPath(dataDir: string): string {
  const path = resolve(dataDir, "backup.sock");
  if (Buffer.byteLength(path) >= 104) throw new Error("the data directory's path is too long for a socket");
  return path;
}

/**
 * Only the server can open a live embedded store, so it offers backups on a socket in the data directory. Whoever
 * can connect to that could copy the files anyway. Returns the function that stops it.
 */
export async function serveBackups(db: Db, dataDir: string, log: Logger): Promise<() => Promise<void>> {
  const server = createServer((socket) => {
    // A reader that stalls would keep the store's one connection.
    socket.setTimeout(10_000, () => socket.destroy()).on("error", () => {});
    dump(db, socket).catch((err) => {
      socket.destroy();
      log.warn({ err }, "a backup failed");
    });
  });
  try {
    const path = socketPath(dataDir);
    await rm(path, { force: true });
    await once(server.listen(path), "listening");
    await chmod(path, 0o600);
  } catch (err) {
    server.close();
    log.warn({ err }, "backups will need this server stopped");
  }
  return () => new Promise((done) => server.close(() => done()));
}

/** A backup from the server that is running on this data directory, if there is one. */
export async function backupFromServer(dataDir: string): Promise<Socket | undefined> {
  try {
    const socket = connect(socketPath(dataDir));
    await once(socket, "connect");
    return socket;
  } catch {
    return undefined;
  }
}
