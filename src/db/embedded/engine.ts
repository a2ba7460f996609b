import { parentPort } from "node:worker_threads";
import { PGlite, type PGliteOptions } from "@electric-sql/pglite";

const SETTINGS = {
  // PGlite's fdatasync does nothing.
  wal_sync_method: "fsync",
  shared_buffers: "16MB",
  log_min_messages: "fatal",
  log_line_prefix: "",
};

/** Tells the main thread why the store cannot go on, and ends this thread. */
export function halt(fatal: string): never {
  parentPort?.postMessage({ fatal });
  process.exit(1);
}

/** Starts PostgreSQL on this thread, with its syncs switched on. */
export const startEngine = (options: PGliteOptions) =>
  PGlite.create({
    ...options,
    startParams: [
      ...PGlite.defaultStartParams.filter((parameter) => parameter !== "-F"),
      ...Object.entries(SETTINGS).flatMap(([name, value]) => ["-c", `${name}=${value}`]),
    ],
    // After an error that would end a real server, such as a full disk, PGlite loops for ever. So we stop it.
    onStderr: (line) => /^(PANIC|FATAL): /.test(line) && halt(line),
  });
