import { setTimeout as sleep } from "node:timers/promises";
import pg from "pg";
import { type Connection, kyselyOver, type Store, unavailable } from "./store.js";

export function openPostgres(url: string, poolSize: number): Store {
  const main = createPool(url, poolSize, 4000);
  const bulk = createPool(url, 2, 0);
  // A check may wait out two reads of the lease and must still be answered within 5 s.
  const heartbeat = createPool(url, 1, 2000);
  return {
    db: kyselyOver(() => connect(main, beginWith({ idle: "3s", statement: "4s" }))),
    bulk: kyselyOver(() => connect(bulk, beginWith({ idle: "30s", statement: "0" }))),
    heartbeat: kyselyOver(() => connect(heartbeat, "begin")),
    shared: true,
    poolStats: () => ({ total: main.totalCount, idle: main.idleCount, waiting: main.waitingCount }),
    async close() {
      // Bulk work on a stalled link would never give its connection back.
      const ended = Promise.all([main.end(), bulk.end(), heartbeat.end()]);
      await Promise.race([ended, sleep(5000, undefined, { ref: false })]);
    },
  };
}

/**
 * A replica that is cut off in mid-transaction must not keep its locks from the others.
 * The limits are set per transaction because PgBouncer keeps no session settings.
 */
const beginWith = ({ idle, statement }: { idle: string; statement: string }) =>
  `begin; set local idle_in_transaction_session_timeout = '${idle}'; set local statement_timeout = '${statement}'`;

function createPool(connectionString: string, max: number, queryTimeoutMs: number): pg.Pool {
  const pool = new pg.Pool({
    connectionString,
    max,
    application_name: "manager",
    connectionTimeoutMillis: queryTimeoutMs || 4000,
    query_timeout: queryTimeoutMs,
    keepAlive: true,
    keepAliveInitialDelayMillis: 10_000,
  });
  // A lost connection fails its query, which is where we hear of it. Unheard, the event ends the process.
  pool.on("error", () => {});
  pool.on("connect", (client) => client.on("error", () => {}));
  return pool;
}

async function connect(pool: pg.Pool, begin: string): Promise<Connection> {
  const client = await pool.connect().catch((error) => Promise.reject(unavailable(error)));
  let broken: Error | undefined;
  return {
    async query(sql, parameters) {
      // Spares a rollback its own time-out: closing the connection rolls back as well.
      if (broken) throw broken;
      try {
        const results = await client.query(sql === "begin" ? begin : sql, parameters);
        return Array.isArray(results) ? results.at(-1) : results;
      } catch (error) {
        if (error instanceof pg.DatabaseError && error.severity !== "FATAL") throw error;
        broken = unavailable(error);
        throw broken;
      }
    },
    release: () => client.release(broken),
  };
}
