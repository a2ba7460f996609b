import { setFlagsFromString } from "node:v8";
import { Worker } from "node:worker_threads";
import { createSlots } from "../../core/slots.js";
import { type Connection, kyselyOver, type Result, type Store, sharesOf, unavailable } from "../store.js";
import { lockDirectory, readyCluster } from "./directory.js";
import type { ThreadReply, ThreadRequest } from "./thread.js";

export async function openEmbedded(dataDir: string): Promise<Store> {
  // Optimizing PostgreSQL's WebAssembly takes more memory than the database does.
  setFlagsFromString("--liftoff-only");
  const unlock = await lockDirectory(dataDir);
  try {
    const path = await readyCluster(dataDir, async (draft) => {
      // initdb runs on a thread of its own, because ending the thread frees all the memory that it used.
      const thread = startThread("./initdb.js", draft);
      await thread.ready.finally(thread.end);
    });
    const thread = startThread("./thread.js", path);
    await thread.ready.catch((error) => thread.end().then(() => Promise.reject(error)));
    return storeOver(thread, unlock);
  } catch (error) {
    await unlock();
    throw error;
  }
}

/** Starts a thread that sends one message when it is ready, and then answers one request at a time. */
function startThread(file: string, path: string) {
  const worker = new Worker(new URL(file, import.meta.url), {
    workerData: path,
    // The process's own flags may be ones that a thread refuses.
    execArgv: [],
    resourceLimits: { maxYoungGenerationSizeMb: 4 },
  });
  let pending: { resolve(result: Result): void; reject(error: unknown): void };
  let failure: Error | undefined;

  const failed = new Promise<Error>((resolve) => {
    function fail(cause: string) {
      failure ??= new Error(`The embedded store at ${path} has stopped: ${cause}`);
      resolve(failure);
      pending.reject(failure);
    }
    worker.on("error", (error) => fail(error.message ?? JSON.stringify(error)));
    worker.on("message", (answer: ThreadReply) => {
      if ("fatal" in answer) fail(answer.fatal);
      else if ("error" in answer) pending.reject(Object.assign(new Error(), answer.error));
      else pending.resolve(answer);
    });
  });
  const answer = () =>
    new Promise<Result>((resolve, reject) => {
      pending = { resolve, reject };
    });

  return {
    failed,
    ready: answer(),
    async ask(request: ThreadRequest): Promise<Result> {
      if (failure) throw unavailable(failure);
      worker.postMessage(request);
      return answer().catch((error) => Promise.reject(error === failure ? unavailable(error) : error));
    },
    end: () => worker.terminate(),
  };
}

/** PGlite has one connection. Its users take turns, a whole transaction at a time. */
function storeOver(thread: ReturnType<typeof startThread>, unlock: () => Promise<void>): Store {
  const slots = createSlots(1);
  let closed = false;

  async function connect(): Promise<Connection> {
    const release = !closed && (await slots.acquire());
    if (!release) throw unavailable(new Error("The store is closed"));
    return { query: (sql, parameters) => thread.ask({ sql, parameters }), release };
  }

  const db = kyselyOver(connect);
  const shareOf = sharesOf(connect, 1);
  return {
    db,
    bulk: db,
    shareFor: (tenantId) => ({ db: shareOf(tenantId), bulk: shareOf(tenantId) }),
    heartbeat: db,
    shared: false,
    failed: thread.failed,
    poolStats: () => ({
      total: 1,
      idle: slots.users() === 0 ? 1 : 0,
      waiting: Math.max(0, slots.users() - 1),
    }),
    async close() {
      closed = true;
      await slots.acquire();
      // Every commit is on the disk already, so a close that fails loses nothing.
      await thread.ask("close").catch(() => {});
      await thread.end();
      await unlock();
    },
  };
}
