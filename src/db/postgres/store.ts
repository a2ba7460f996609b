import { setTimeout as sleep } from "node:timers/promises";
import pg from "pg";
import { kyselyOver, type Store } from "../store.js";
import type { Db } from "../tables.js";
import { readTime, TIMESTAMPTZ } from "../times.js";
import { connect, type Limits } from "./connection.js";

/** The settings that decide how values are written out. PgBouncer tracks these four, and no others. */
const SESSION =
  "set datestyle = 'ISO, MDY'; set timezone = 'UTC'; set client_encoding = 'UTF8'; set standard_conforming_strings = on";

export function openPostgres(url: string, poolSize: number): Store {
  const main = createPool(url, poolSize, { statementMs: 4000, idleMs: 3000 });
  const bulk = createPool(url, 2, { statementMs: 0, idleMs: 30_000 });
  // A check may wait out two reads of the lease and must still be answered within 5 s.
  const heartbeat = createPool(url, 1, { statementMs: 2000, idleMs: 2000 });
  const { pool } = main;
  return {
    db: main.db,
    bulk: bulk.db,
    heartbeat: heartbeat.db,
    shared: true,
    failed: new Promise(() => {}),
    poolStats: () => ({ total: pool.totalCount, idle: pool.idleCount, waiting: pool.waitingCount }),
    async close() {
      // Bulk work on a stalled link would never give its connection back.
      const ended = Promise.all([main, bulk, heartbeat].map((each) => each.pool.end()));
      await Promise.race([ended, sleep(5000, undefined, { ref: false })]);
    },
  };
}

function createPool(connectionString: string, max: number, limits: Limits): { pool: pg.Pool; db: Db } {
  const types = new pg.TypeOverrides();
  types.setTypeParser(TIMESTAMPTZ, readTime);
  const connectionTimeoutMillis = limits.statementMs || 4000;
  const pool = new pg.Pool({
    connectionString,
    max,
    types,
    application_name: "manager",
    connectionTimeoutMillis,
    pipeline: true,
    keepAlive: true,
    keepAliveInitialDelayMillis: 10_000,
    onConnect(client) {
      // A lost connection fails its query, which is where we hear of it. Unheard, the event ends the process.
      client.on("error", () => {});
      const query = { text: SESSION, query_timeout: connectionTimeoutMillis };
      return client.query(query);
    },
  });
  pool.on("error", () => {});
  return { pool, db: kyselyOver(() => connect(pool, limits)) };
}
