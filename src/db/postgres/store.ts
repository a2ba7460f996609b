import { setTimeout as sleep } from "node:timers/promises";
import pg from "pg";
import { kyselyOver, type Store, sharesOf } from "../store.js";
import { readTime, TIMESTAMPTZ } from "../times.js";
import { connect, type Limits } from "./connection.js";

/**
 * The settings that decide how values are formatted. They can be set once, because PgBouncer keeps just these 4 for
 * a session.
 */
const SESSION =
  "set datestyle = 'ISO, MDY'; set timezone = 'UTC'; set client_encoding = 'UTF8'; set standard_conforming_strings = on";

export function openPostgres(url: string, poolSize: number): Store {
  const main = createPool(url, poolSize, { statementMs: 4000, idleMs: 3000 });
  const bulk = createPool(url, 2, { statementMs: 0, idleMs: 30_000 });
  // A check may wait out two reads of the lease and must still be answered within 5 s.
  const heartbeat = createPool(url, 1, { statementMs: 2000, idleMs: 2000 });
  const mainShare = sharesOf(main.connect, Math.floor(poolSize / 2), 4000);
  const bulkShare = sharesOf(bulk.connect, 1, 30_000);
  const { pool } = main;
  return {
    db: main.db,
    bulk: bulk.db,
    shareFor: (tenantId) => ({ db: mainShare(tenantId), bulk: bulkShare(tenantId) }),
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

function createPool(connectionString: string, max: number, limits: Limits) {
  const types = new pg.TypeOverrides();
  types.setTypeParser(TIMESTAMPTZ, readTime);
  const connectionTimeoutMillis = limits.statementMs || 4000;
  const pool = new pg.Pool({
    connectionString: withPlainSslMode(connectionString),
    max,
    types,
    application_name: "manager",
    connectionTimeoutMillis,
    pipeline: true,
    keepAlive: true,
    keepAliveInitialDelayMillis: 10_000,
    onConnect(client) {
      // A lost connection also fails its query, and is handled there. With no listener, this event would end the
      // process.
      client.on("error", () => {});
      const query = { text: SESSION, query_timeout: connectionTimeoutMillis };
      return client.query(query);
    },
  });
  pool.on("error", () => {});
  const connectWithLimits = () => connect(pool, limits);
  return { pool, connect: connectWithLimits, db: kyselyOver(connectWithLimits) };
}

/**
 * pg treats `prefer`, `require` and `verify-ca` as `verify-full`, and prints a warning about that which is not JSON.
 * Naming the mode that it would use anyway keeps the log clean, and keeps the check if pg's default ever weakens.
 */
const withPlainSslMode = (url: string) =>
  /[?&]uselibpqcompat=true(&|$)/.test(url)
    ? url
    : url.replace(/([?&]sslmode=)(prefer|require|verify-ca)(?=&|$)/g, "$1verify-full");
