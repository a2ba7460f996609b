import { connect as dial } from "node:net";
import pg from "pg";
import { type Connection, type Result, unavailable } from "../store.js";

export interface Limits {
  /** 0 for no limit. */
  statementMs: number;
  /** A replica that is cut off in mid-transaction must not keep its locks from the others. */
  idleMs: number;
}

/**
 * pg documents neither `processID` nor `secretKey`, but has no other way to cancel a statement. Its version is
 * pinned for that.
 */
type Client = pg.PoolClient & pg.Client & { processID: number; secretKey: number };

/**
 * A connection on which nothing depends on the database's defaults. PgBouncer does not keep a session's settings,
 * so each transaction makes its own, and a write outside a transaction is wrapped in one. These statements are
 * pipelined with the next, and cost no round trip.
 */
export async function connect(pool: pg.Pool, { statementMs, idleMs }: Limits): Promise<Connection> {
  const client = (await pool.connect().catch((error) => Promise.reject(unavailable(error)))) as Client;
  let broken: Error | undefined;
  let dropped: Promise<void> | undefined;
  let begun: Promise<unknown> | undefined;

  const send = (sql: string, parameters?: unknown[]) =>
    new Promise<Result>((resolve, reject) => {
      function giveUp(cause: unknown) {
        broken ??= unavailable(cause);
        reject(broken);
      }
      function timeOut() {
        dropped ??= cancel(client);
        giveUp(new Error(`No answer within ${statementMs} ms`));
      }
      const timer = statementMs > 0 ? setTimeout(timeOut, statementMs) : undefined;
      client.query(sql, parameters ?? [], (error, results) => {
        clearTimeout(timer);
        if (!error) resolve(Array.isArray(results) ? results.at(-1) : results);
        else if (error instanceof pg.DatabaseError && error.severity !== "FATAL") reject(error);
        else giveUp(error);
      });
    });

  function begin(sql: string) {
    const started = send(`${sql === "begin" ? "begin isolation level read committed" : sql};
      set local statement_timeout = ${statementMs}; set local idle_in_transaction_session_timeout = ${idleMs};
      set local jit = off;
      select set_config('synchronous_commit', 'on', true) where current_setting('synchronous_commit') = 'off'`);
    // The statement that follows reports its failure.
    started.catch(() => {});
    return started;
  }

  return {
    async query(sql, parameters) {
      // A rollback on a broken connection would wait for another time-out. Closing the connection rolls back anyway.
      if (broken) throw broken;
      if (sql === "begin" || sql.startsWith("start transaction")) {
        begun = begin(sql);
        return { rows: [] };
      }
      if (begun) return (await Promise.all([sql === "rollback" || begun, send(sql, parameters)]))[1];
      if (/^\s*select/.test(sql)) return send(sql, parameters);

      const steps = [begin("begin"), send(sql, parameters), send("commit")] as const;
      await Promise.allSettled(steps);
      return (await Promise.all(steps))[1];
    },

    async release() {
      // PgBouncer passes a cancellation on only while the connection that it is for stays open.
      if (dropped) await dropped;
      if (broken) client.connection.stream.destroy();
      client.release(broken);
    },
  };
}

const CANCEL_REQUEST = 80_877_102;

/** PostgreSQL keeps running a statement after its client has left. Only a request on a second connection stops it. */
function cancel({ host, port, processID, secretKey }: Client): Promise<void> {
  const request = Buffer.alloc(16);
  for (const [index, word] of [16, CANCEL_REQUEST, processID, secretKey].entries())
    request.writeInt32BE(word, index * 4);
  return new Promise((resolve) => {
    const socket = host.startsWith("/") ? dial(`${host}/.s.PGSQL.${port}`) : dial(port, host);
    socket.setTimeout(1000, () => socket.destroy());
    socket.on("error", () => {}).on("close", () => resolve());
    socket.resume().write(request);
  });
}
