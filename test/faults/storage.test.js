import { existsSync, readdirSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, test } from "vitest";
import { BACKED_UP, TRANSIENT_TABLES } from "../../src/db/tables.js";
import { startLoad } from "../support/load.js";
import { launchManager } from "../support/manager.js";
import { query } from "../support/postgres.js";
import { triggerWithReceiver } from "../support/receiver.js";
import { blank, cli, startServer, tempDir } from "../support/servers.js";
import { freePort, until } from "../support/system.js";

describe.concurrent.each(["embedded", "postgres"])("on the %s store", (kind) => {
  test("SIGKILL under writes loses nothing acknowledged, and revives nothing revoked", async () => {
    let server = await startServer(await blank(kind));
    const { id: tenantId } = await server.tenant();
    const [created, revoked] = [[], []];
    for (let round = 0; round < 2; round++) {
      const writes = startLoad(async (index) => {
        const { id, token } = await server.machineUser({ tenantId });
        if (index === 0) return created.push(token);
        await server.admin.delete(`/api/machine-users/${id}`);
        return revoked.push(token);
      });
      const goal = revoked.length + 5;
      await until(() => revoked.length >= goal);
      await server.stop("SIGKILL");
      await writes.stop();
      server = await startServer(server.env);
    }
    expect(new Set(await Promise.all(created.map(server.check)))).toEqual(new Set([200]));
    expect(new Set(await Promise.all(revoked.map(server.check)))).toEqual(new Set([401]));
  });

  test.each(["SIGKILL", "SIGTERM"])(
    "after %s in mid-delivery, the callback goes out again within a minute",
    async (signal) => {
      const first = await startServer({
        ...(await blank(kind)),
        MANAGER_CALLBACK_ALLOW: "127.0.0.1",
        MANAGER_RETRY_SCHEDULE: "1h",
        MANAGER_CALLBACK_TIMEOUT: "10s",
      });
      const { trigger, receiver } = await triggerWithReceiver(
        first,
        (response, count) => count > 1 && response.end(),
      );
      await first.fire(trigger);
      await until(() => receiver.requests.length);
      expect(await first.stop(signal)).toBe(signal === "SIGTERM" ? 0 : signal);

      const second = await startServer(first.env);
      await until(async () => (await second.executions(trigger))[0].status === "succeeded", 60_000);
      expect(receiver.requests.map(({ headers }) => headers["webhook-id"])).toEqual(
        Array(2).fill(receiver.requests[0].headers["webhook-id"]),
      );
    },
  );
});

test("a second process on a live data directory exits with a clear message", async () => {
  const server = await startServer(await blank("embedded"));
  const { token } = await server.machineUser();
  expect(await cli([], { env: { ...server.env, PORT: "0" } })).toMatchObject({
    code: 1,
    stderr: expect.stringContaining("in use by another"),
  });
  expect(await server.check(token)).toBe(200);
});

test("SIGKILL at each stage of the first start is survived unaided", async () => {
  const dir = await tempDir();
  const env = { MANAGER_DATA_DIR: dir };
  const has = (name) => existsSync(join(dir, name));
  for (const reached of [
    () => has("store") || (has("store.new") && readdirSync(join(dir, "store.new")).length > 3),
    () => has("store"),
    () => has("admin-token"),
  ]) {
    const starting = launchManager(env);
    await until(reached);
    await starting.stop("SIGKILL");
  }
  expect(await (await startServer(env)).admin.get("/api/tenants")).toMatchObject({
    tenants: [{ name: "default" }],
  });
});

test("a database from a newer release is refused", async () => {
  const server = await startServer();
  await server.stop();
  await query(server.env.DATABASE_URL, "insert into migrations values (999)");
  for (const args of [[], ["token", "recover"]]) {
    expect(await cli(args, { env: server.env })).toMatchObject({
      code: 1,
      stderr: expect.stringContaining("newer release"),
    });
  }
});

test("a database that cannot be reached stops start-up, without its password", async () => {
  const { code, stderr } = await cli([], {
    env: { DATABASE_URL: `postgres://u:hunter22@127.0.0.1:${await freePort()}/x` },
  });
  expect([code, stderr]).toEqual([1, expect.stringMatching(/DATABASE_URL.*ECONNREFUSED/)]);
  expect(stderr).not.toContain("hunter22");
});

test("backups cover every table that holds an installation's data", async () => {
  const { env } = await startServer();
  const tables = await query(env.DATABASE_URL, "select tablename from pg_tables where schemaname = 'public'");
  expect(tables.map(({ tablename }) => tablename).sort()).toEqual([...BACKED_UP, ...TRANSIENT_TABLES].sort());
});
