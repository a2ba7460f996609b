import { fsyncSync } from "node:fs";
import { parentPort, workerData } from "node:worker_threads";
import { NodeFS } from "@electric-sql/pglite/nodefs";
import { messageOf } from "../../core/errors.js";
import type { Result } from "../store.js";
import { readTime, TIMESTAMPTZ } from "../times.js";
import { halt, startEngine } from "./engine.js";

// The thread that runs the cluster in the directory `workerData`.

export type ThreadRequest = { sql: string; parameters: unknown[] } | "close";

export type ThreadReply =
  Result | { error: { message: string; code?: string; constraint?: string } } | { fatal: string };

/** The part of Emscripten's Node file system that PostgreSQL's fsync reaches. */
type Emscripten = { NODEFS: { stream_ops: { fsync?(stream: { nfd: number }): number } } };

/**
 * PGlite's file system has no fsync. This adds one, through Emscripten's internals, which is why PGlite's version
 * is pinned.
 */
class SyncingFS extends NodeFS {
  override async init(...args: Parameters<NodeFS["init"]>) {
    const { emscriptenOpts } = await super.init(...args);
    emscriptenOpts.preRun?.unshift((module: unknown) => {
      (module as Emscripten).NODEFS.stream_ops.fsync = ({ nfd }) => {
        try {
          fsyncSync(nfd);
        } catch (error) {
          // EINVAL only means that this system cannot sync a directory. After any other error, the kernel may have
          // dropped the data.
          if ((error as NodeJS.ErrnoException).code !== "EINVAL") halt(messageOf(error));
        }
        return 0;
      };
    });
    return { emscriptenOpts };
  }
}

const DISK_FULL = "53100";

const pglite = await startEngine({ fs: new SyncingFS(workerData), parsers: { [TIMESTAMPTZ]: readTime } });

async function answer(request: ThreadRequest): Promise<ThreadReply> {
  try {
    if (request === "close") return await pglite.close().then(() => ({ rows: [] }));
    const { sql, parameters } = request;
    const result =
      parameters.length > 0 ? await pglite.query(sql, parameters) : (await pglite.exec(sql)).at(-1);
    return { rows: result?.rows ?? [] };
  } catch (thrown) {
    const { message, code, constraint } = thrown as Error & { code?: string; constraint?: string };
    if (code === DISK_FULL || (thrown as Error).name === "RuntimeError") halt(message);
    return { error: { message, code, constraint } };
  }
}

parentPort?.on("message", async (request: ThreadRequest) => parentPort?.postMessage(await answer(request)));
parentPort?.postMessage({ rows: [] });
