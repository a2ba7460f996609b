import { availableParallelism } from "node:os";
import { Tinypool } from "tinypool";

export const BCRYPT_THREADS = Math.max(1, Math.min(4, availableParallelism() - 1));

export type Bcrypt = ReturnType<typeof createBcrypt>;

/** bcrypt in worker threads, which start on first use and end when idle. */
export function createBcrypt() {
  const pool = new Tinypool({
    filename: new URL("./bcrypt-worker.js", import.meta.url).href,
    minThreads: 0,
    maxThreads: BCRYPT_THREADS,
    idleTimeout: 60_000,
  });
  const stats = { runs: 0, queued: 0 };

  function run<Result>(name: "hash" | "match", task: unknown): Promise<Result> {
    stats.runs++;
    stats.queued++;
    return pool.run(task, { name }).finally(() => stats.queued--);
  }

  return {
    stats,
    hash: (password: string) => run<string>("hash", password),
    match: (password: string, hashes: string[]) => run<string | undefined>("match", { password, hashes }),
    close: () => pool.destroy(),
  };
}
