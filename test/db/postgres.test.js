import { writeFile } from "node:fs/promises";
import { describe, expect, test } from "vitest";
import { nameKey } from "../../src/core/name-key.js";
import { inSeconds, unique } from "../support/api.js";
import { codeBlock } from "../support/docs.js";
import { HOSTILE, holdLock, query, WAITING_FOR_LOCK } from "../support/postgres.js";
import { triggerWithReceiver } from "../support/receiver.js";
import { atEnd, blank, cli, startServer, tempDir } from "../support/servers.js";
import { until } from "../support/system.js";

const refusal = (cause) => ({ code: 1, stdout: "", stderr: expect.stringMatching(cause) });
const start = (env) => cli([], { env: { ...env, PORT: "0" } });

describe("on a database with hostile defaults", async () => {
  const env = await blank("postgres", "template template0 locale 'C'");
  const url = env.DATABASE_URL;
  for (const [name, value] of Object.entries(HOSTILE))
    await query(url, `alter database ${new URL(url).pathname.slice(1)} set ${name} = '${value}'`);
  const server = await startServer(env);

  test("times come back as they went in, and end credentials", async () => {
    for (const expiresAt of ["2099-02-03T04:05:06.789Z", "2099-12-31T00:00:00Z", "9999-12-31T23:59:59Z"])
      expect((await server.machineUser({ expiresAt })).expiresAt).toBe(expiresAt);
    const user = await server.machineUser();
    await server.admin.post(`/api/machine-users/${user.id}/rotate`, { graceSeconds: 1 });
    const expiring = await server.machineUser({ expiresAt: inSeconds(3) });
    await expect.poll(() => Promise.all([user.token, expiring.token].map(server.check))).toEqual([401, 401]);
  });

  test.each(["infinity", "-infinity", "0044-03-15 BC", "20000-01-01"])(
    "the stored expiry %s admits nobody",
    async (time) => {
      const user = await server.machineUser();
      await query(url, "update machine_users set expires_at = $1 where id = $2", [time, user.id]);
      expect(await server.check(user.token)).toBe(401);
    },
  );

  test("parallel deletes all work", async () => {
    const users = await Promise.all(Array.from({ length: 12 }, () => server.machineUser()));
    const replies = await Promise.all(
      users.map(({ id }) => server.admin.send("DELETE", `/api/machine-users/${id}`)),
    );
    expect(replies.map(({ status }) => status)).toEqual(Array(12).fill(200));
  });

  test("stored look-alikes stay, and only the exact spelling admits", async () => {
    const { id } = await server.admin.post("/api/tenants", { name: "park" });
    const [twin] = await query(url, "insert into tenants values (gen_random_uuid(), $1) returning id", [
      "par\u212A",
    ]);
    const users = [
      await server.machineUser({ tenantId: id }),
      await server.machineUser({ tenantId: twin.id }),
    ];
    const admitted = (name) =>
      Promise.all(
        users.map(
          async ({ token }) =>
            (await server.as(token).send("GET", `/api/forward-auth?tenant=${name}`)).status,
        ),
      );
    expect(await Promise.all(["park", "par\u212A", "PARK"].map(admitted))).toEqual([
      [200, 403],
      [403, 200],
      [403, 403],
    ]);
    expect((await cli(["tenant", "get", "park"], { env })).stdout).toContain(id);
  });

  test("the database and the code give every letter the same key", async () => {
    const letters = Array.from({ length: 0x1ef00 }, (_, point) => String.fromCodePoint(point + 1)).filter(
      (letter) => letter.toLowerCase() !== letter.toUpperCase(),
    );
    const rows = await query(url, "select name_key(name) from unnest($1::text[]) as name", [letters]);
    expect(rows.map(({ name_key }) => name_key)).toEqual(letters.map(nameKey));
  });

  test.each(["auditor", "constructor", ""])("the stored role %j is refused", async (role) => {
    const { id, token } = await server.accessToken({ role: "viewer" });
    await query(url, "alter table access_tokens drop constraint if exists access_tokens_role_check");
    await query(url, "update access_tokens set role = $1 where id = $2", [role, id]);
    expect((await server.as(token).send("GET", "/api/tenants")).status).toBe(403);
  });
});

describe.concurrent("start-up", () => {
  test("refuses LATIN1", async () => {
    const env = await blank("postgres", "template template0 encoding 'LATIN1' locale 'C'");
    expect(await start(env)).toEqual(refusal(/LATIN1.*ENCODING 'UTF8'/));
  });

  test.each(["migrations", "tenants"])(
    "refuses another program's table %s, and leaves it alone",
    async (table) => {
      const env = await blank("postgres");
      await query(env.DATABASE_URL, `create table ${table} as select 1 as version`);
      expect(await start(env)).toEqual(refusal(new RegExp(`"${table}".*another program's.*of its own`)));
      expect(
        await query(env.DATABASE_URL, "select tablename from pg_tables where schemaname = 'public'"),
      ).toHaveLength(1);
    },
  );

  test("refuses a role without CREATE, and its cure works", async () => {
    const env = await blank("postgres");
    const role = unique("role").replace("-", "_");
    await query(env.DATABASE_URL, `create role ${role} login password 'secret'`);
    atEnd(() => query(env.DATABASE_URL, `drop owned by ${role}; drop role ${role}`));
    const asRole = {
      ...env,
      DATABASE_URL: Object.assign(new URL(env.DATABASE_URL), { username: role, password: "secret" }).href,
    };
    const { code, stderr } = await start(asRole);
    expect(code).toBe(1);
    await query(env.DATABASE_URL, /GRANT .*/.exec(stderr)[0]);
    expect((await (await startServer(asRole)).tenant()).id).toBeDefined();
  });

  test("finds its installation behind a new schema, and makes no second one", async () => {
    const bootstrap = `pfy_${"b".repeat(32)}`;
    const first = await startServer({ MANAGER_BOOTSTRAP_TOKEN: bootstrap });
    const { token } = await first.accessToken({ role: "admin" });
    const [{ id }] = (await first.admin.get("/api/personal-access-tokens")).personalAccessTokens;
    await first.admin.delete(`/api/personal-access-tokens/${id}`);
    await first.stop();

    const url = first.env.DATABASE_URL;
    await query(url, "create schema authorization current_user; create schema other");
    const second = await startServer(first.env);
    const statusOf = async (credentials) => (await second.as(credentials).send("GET", "/api/tenants")).status;
    expect([await statusOf(token), await statusOf(bootstrap)]).toEqual([200, 401]);
    await second.stop();

    const elsewhere = Object.assign(new URL(url), { search: "options=-c search_path=other" }).href;
    expect(await start({ ...first.env, DATABASE_URL: elsewhere })).toEqual(
      refusal(/"public" holds a Manager installation/),
    );
    await query(url, "create table credentials ()");
    expect(await start(first.env)).toEqual(refusal(/"credentials", which hides/));
  });

  test("gives up on a lock that a migration needs", async () => {
    const server = await startServer();
    await server.stop();
    const release = await holdLock(server.env.DATABASE_URL, "migrations");
    expect(await start(server.env).finally(release)).toEqual(refusal(/another session keeps a lock/));
  });

  test("a statement that outlives its time is cancelled", async ({ expect }) => {
    const server = await startServer();
    const url = server.env.DATABASE_URL;
    const release = await holdLock(url, "audit_events");
    const replies = await Promise.all([1, 2, 3].map(() => server.admin.send("GET", "/api/audit-events")));
    expect(replies.map(({ status }) => status)).toEqual([503, 503, 503]);
    const waiting = `select from ${WAITING_FOR_LOCK}`;
    await expect.poll(() => query(url, waiting)).toEqual([]);
    await release();
  });

  test("a queue that cannot be read shows in the log and a metric, and loses nothing", async ({ expect }) => {
    const server = await startServer({ MANAGER_CALLBACK_ALLOW: "127.0.0.1", MANAGER_RETRY_SCHEDULE: "2s" });
    const { trigger, receiver } = await triggerWithReceiver(server, (response, count) =>
      response.writeHead(count > 1 ? 200 : 500).end(),
    );
    await server.fire(trigger);
    await until(async () => (await server.executions(trigger))[0].deliveries[0].attempts.length);
    await query(server.env.DATABASE_URL, "alter table deliveries rename to gone");
    await until(() => server.metric('manager_task_failures_total{task="deliveries"}'));
    await expect.poll(() => server.stderr).toMatch(/"task":"deliveries".*does not exist/);
    await query(server.env.DATABASE_URL, "alter table gone rename to deliveries");
    await expect.poll(() => receiver.requests.length).toBe(2);
  });

  test("reads DATABASE_URL from a file, and warns of a variable that it does not know", async () => {
    const { DATABASE_URL, MANAGER_DATA_DIR } = await blank("postgres");
    const DATABASE_URL_FILE = `${await tempDir()}/url`;
    await writeFile(DATABASE_URL_FILE, `${DATABASE_URL}\r\n`);
    const server = await startServer({
      MANAGER_DATA_DIR,
      DATABASE_URL_FILE,
      MANAGER_ENCRYPTON_KEY: "hunter22",
    });
    expect(await query(DATABASE_URL, "select name from tenants")).toEqual([{ name: "default" }]);
    expect(server.stderr).toMatch(/MANAGER_ENCRYPTON_KEY.*nearest is MANAGER_ENCRYPTION_KEY"/);
    expect(server.stderr).not.toContain("hunter22");
  });
});

test("every table can be published for logical replication, and revocation still works", async () => {
  const server = await startServer();
  const url = server.env.DATABASE_URL;
  await query(url, "create publication everything for all tables");
  const unfit = await query(
    url,
    `select relname from pg_class c where relkind = 'r' and relnamespace = 'public'::regnamespace and relreplident <> 'f'
      and not exists (select from pg_index where indrelid = c.oid and indisprimary)`,
  );
  expect(unfit).toEqual([]);
  const user = await server.machineUser();
  expect(await server.check(user.token)).toBe(200);
  await server.admin.delete(`/api/machine-users/${user.id}`);
  expect(await server.check(user.token)).toBe(401);
});

test("the manual's set-up works for an administrator who is no superuser", async () => {
  const [env, name] = [await blank("postgres"), unique("role").replace("-", "_")];
  const as = (username, pathname = new URL(env.DATABASE_URL).pathname) =>
    Object.assign(new URL(env.DATABASE_URL), { username, password: "secret", pathname }).href;
  await query(env.DATABASE_URL, `create role ${name}_admin login password 'secret' createrole createdb`);
  atEnd(async () => {
    await query(env.DATABASE_URL, `drop database if exists ${name} with (force)`);
    await query(env.DATABASE_URL, `drop role if exists ${name}, ${name}_admin`);
  });
  const script = codeBlock("docs/deployment.md", "sql").replaceAll("manager", name).replace("…", "secret");
  for (const statement of script.trim().split("\n")) await query(as(`${name}_admin`), statement);
  const server = await startServer({ ...env, DATABASE_URL: as(name, name) });
  expect(await server.check((await server.machineUser()).token)).toBe(200);
});

test("a stored schedule in AWS's form keeps its times, and is flagged", async () => {
  const server = await startServer();
  const { id } = await server.trigger((await server.tenant()).id, { cron: "0 12 * * * *" });
  await query(server.env.DATABASE_URL, "update triggers set cron = '0 12 * * ? *'");
  expect(await server.admin.patch(`/api/triggers/${id}`, { timeZone: "Europe/Paris" })).toMatchObject({
    warning: expect.stringContaining("AWS"),
    nextRunAt: expect.stringMatching(/:12:00Z$/),
  });
});
