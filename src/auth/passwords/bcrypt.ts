import { availableParallelism } from "node:os";
import { Tinypool } from "tinypool";

export const BCRYPT_THREADS = Math.max(1, Math.min(4, availableParallelism() - 1));

/** bcrypt ignores what comes after this many bytes, so a longer password would be accepted by its start alone. */
export const MAX_PASSWORD_BYTES = 72;

export interface Bcrypt {
  stats: { runs: number; queued: number };
  hash(password: string): Promise<string>;
  /** The one of these hashes that the password matches. */
  match(password: string, hashes: string[]): Promise<string | undefined>;
  close(): Promise<void>;
}

/** bcrypt in worker threads, which start on first use and end when idle. */
export function createBcrypt(): Bcrypt {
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
    hash: (password) => run<string>("hash", password),
    match: (password, hashes) => run<string | undefined>("match", { password, hashes }),
    close: () => pool.destroy(),
  };
}
