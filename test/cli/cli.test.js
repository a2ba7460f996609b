import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { hashSync } from "bcryptjs";
import { beforeAll, expect, test } from "vitest";
import { basic, unique } from "../support/api.js";
import { MAIN } from "../support/manager.js";
import { triggerWithReceiver } from "../support/receiver.js";
import { cli, shared as server, startServer, tempDir } from "../support/servers.js";
import { freePort, launch, until } from "../support/system.js";

// The data directory is all that the CLI is told: it finds the address and the token there.
const env = { MANAGER_DATA_DIR: server.env.MANAGER_DATA_DIR };
beforeAll(async () => {
  env.MANAGER_TENANT = (await server.tenant()).name;
});

const split = (line) => (Array.isArray(line) ? line : line.split(" "));
const manager = (line, options) => cli(split(line), { env, ...options });

async function json(line, options) {
  const { code, stdout, stderr } = await manager([...split(line), "--json"], options);
  expect({ code, stderr }).toEqual({ code: 0, stderr: "" });
  return JSON.parse(stdout);
}

test("tenants", async () => {
  const name = unique("cli");
  const { id } = await json(`tenant create ${name}`);
  expect(await json(`tenant update ${name} --name ${name}-2`)).toMatchObject({ id, name: `${name}-2` });
  expect((await manager("tenant list")).stdout).toMatch(
    new RegExp(`^ID +NAME +CREATED AT\n.*${id} +${name}-2`, "s"),
  );
  expect(await manager(`tenant delete ${id}`)).toMatchObject({
    code: 2,
    stderr: expect.stringContaining("--yes"),
  });
  await json(`tenant delete ${name}-2 --yes`);
  expect((await manager(`tenant get ${id}`)).code).toBe(4);
});

test("a machine user's whole life", async () => {
  const username = unique("svc");
  const { generatedToken } = await json(`machine-user create ${username} --scope a --scope b --expires 30d`);
  expect(await json(["machine-user", "update", username, "--scope", "", "--expires", "never"])).toSatisfy(
    ({ scopes, expiresAt }) => !scopes.length && !expiresAt,
  );
  await json(`machine-user add-credential ${username} --password --name legacy`, {
    input: " spaced pass \r\n",
  });
  const rotated = await json(`machine-user rotate ${username} --grace 1h`);
  const statuses = () =>
    Promise.all([generatedToken, rotated.generatedToken, basic(username, " spaced pass ")].map(server.check));
  expect(await statuses()).toEqual([200, 200, 200]);

  await json(`machine-user revoke ${username} ${generatedToken.slice(0, 12)} -y`);
  expect(await json(`machine-user credentials ${username}`)).toMatchObject([
    { name: "legacy" },
    { kind: "token" },
  ]);
  expect(await statuses()).toEqual([401, 200, 200]);
  await json(`machine-user disable ${username}`);
  expect(await statuses()).toEqual([401, 401, 401]);
  await json(`machine-user delete ${username} -y`);
  expect(await json(`audit --resource ${username} --actor bootstrap --since 1h --limit 1`)).toMatchObject([
    { action: "machine_user.delete" },
  ]);
});

test("tokens", async () => {
  const { token, personalAccessToken } = await json("token create reader --role viewer");
  expect(await json("token list")).toEqual([personalAccessToken]);
  const asReader = { env: { MANAGER_URL: server.url, MANAGER_TOKEN: token } };
  expect((await manager("machine-user list", asReader)).code).toBe(0);
  expect((await manager("machine-user create x", asReader)).code).toBe(3);
  expect(await json("token delete reader -y")).toEqual({ id: personalAccessToken.id, deleted: true });
});

test("backends and triggers", async () => {
  const { user, backend, receiver } = await triggerWithReceiver(server);
  const inTenant = { env: { ...env, MANAGER_TENANT: user.tenantId } };
  expect(await json(`backend update ${backend.name} --description d`, inTenant)).toMatchObject({
    description: "d",
  });
  expect(await json(`backend list --machine-user ${user.username}`, inTenant)).toMatchObject([
    { id: backend.id },
  ]);
  const trigger = await json(
    ["trigger", "create", "nightly", "--cron", "0 3 1 1 *", "--backend", backend.name],
    inTenant,
  );
  expect(trigger).toMatchObject({ backendIds: [backend.id], nextRunAt: expect.any(String) });
  expect(await json(["trigger", "update", "nightly", "--cron", "", "--run-key", "k"], inTenant)).toEqual({
    ...trigger,
    cron: undefined,
    nextRunAt: undefined,
    runKey: "k",
  });
  await json("trigger fire nightly --payload @-", { ...inTenant, input: '{"n": 1}' });
  await expect
    .poll(() => receiver.requests.map(({ body }) => JSON.parse(body).data.payload))
    .toEqual([{ n: 1 }]);
  await expect
    .poll(async () => (await manager("trigger executions nightly", inTenant)).stdout)
    .toMatch(/succeeded +1 +200/);
});

test.each([
  ["a byte-order mark and CRLF", (text) => `\ufeff${text.replaceAll("\n", "\r\n")}`],
  ["UTF-16", (text) => Buffer.from(`\ufeff${text}`, "utf16le")],
  [
    "comments, blank lines, spaces and a third field",
    (text) => `# exported\n\n${text.replaceAll("\n", ":Jo Bloggs \n\n  ")}`,
  ],
])("import takes a file with %s", async (_, save) => {
  const [first, second] = [unique("zoë"), unique("u")];
  const file = join(await tempDir(), ".htpasswd");
  writeFileSync(
    file,
    save(`${first}:${hashSync("pass", 4).replace("$2b$", "$2y$")}\n${second}:${hashSync("word", 4)}\n`),
  );
  expect(await json(["machine-user", "import", file])).toEqual({ imported: 2 });
  expect([await server.check(basic(first, "pass")), await server.check(basic(second, "word"))]).toEqual([
    200, 200,
  ]);
});

test("failures have a cause and an exit code", async () => {
  const nowhere = { env: { MANAGER_URL: `http://127.0.0.1:${await freePort()}`, MANAGER_TOKEN: "pfy_x" } };
  for (const [line, code, cause, options] of [
    ["tenat list", 2, /unknown command 'tenat'/],
    ["machine-user create x --expires tomorrow", 2, /2030-01-31T09:00:00Z/],
    ["machine-user create x --password", 2, /empty/],
    ["machine-user import -", 2, /line 2/, { input: "\nplain:text\n" }],
    ["machine-user get nobody", 4, /no machine user "nobody"/],
    ["tenant list", 3, /MANAGER_TOKEN/, { env: { MANAGER_DATA_DIR: await tempDir() } }],
    ["tenant list", 5, /No Manager answers/, nowhere],
  ]) {
    expect(await manager(line, options)).toEqual({ code, stdout: "", stderr: expect.stringMatching(cause) });
  }
});

test("users' text cannot drive the terminal", async () => {
  const name = "\x1b[2Jevil\nline\x9b\u202e";
  const { tenantId } = await server.machineUser({ name });
  const table = (await manager(`machine-user list -t ${tenantId}`)).stdout;
  expect(table).toContain("\\u001b[2Jevil\\u000aline\\u009b\\u202e");
  const { stdout } = await manager(`machine-user list -t ${tenantId} --json`);
  expect(stdout).toMatch(/^[ -~\n]*$/);
  expect(JSON.parse(stdout)[0].name).toBe(name);
});

test("listen prints verified callbacks alone, and cleans up after itself", async () => {
  const { id: tenantId } = await server.tenant();
  const listener = launch(process.execPath, [MAIN, "listen", "--json", "-t", tenantId], { env });
  const url = await until(() => /Listening at (\S+)/.exec(listener.stderr)?.[1]);
  expect((await fetch(url, { method: "POST", body: "{}" })).status).toBe(401);
  const execution = await server.fire(await server.trigger(tenantId));
  await until(() => listener.stdout.endsWith("\n"));
  expect(JSON.parse(listener.stdout).data.executionId).toBe(execution.id);
  expect(await listener.stop("SIGINT")).toBe(0);
  expect(await server.admin.get(`/api/tenants/${tenantId}/machine-users`)).toEqual({ machineUsers: [] });
});

test("listen names the setting when the server may not call it", async () => {
  const strict = await startServer();
  expect(await cli(["listen"], { env: strict.env })).toMatchObject({
    code: 2,
    stderr: expect.stringContaining("MANAGER_CALLBACK_ALLOW=127.0.0.1"),
  });
  expect(await json("machine-user list", { env: strict.env })).toEqual([]);
});

test("under --json an error is JSON, and not found names the tenant", async () => {
  const failures = await Promise.all(
    ["machine-user get nobody --json", "trigger list --nope --json"].map((line) => manager(line)),
  );
  expect(failures.map(({ code, stdout, stderr }) => [code, stdout, JSON.parse(stderr)])).toEqual([
    [4, "", { code: "NOT_FOUND", error: expect.stringContaining(`in the tenant "${env.MANAGER_TENANT}"`) }],
    [2, "", { code: "INVALID_REQUEST", error: expect.stringContaining("--nope") }],
  ]);
});

test.concurrent.each(["tenant", "machine-user", "credential", "token", "backend", "trigger", "delivery"])(
  "%s list takes --limit, and its help has an example",
  async (noun) => {
    expect((await json(`${noun} list --limit 1`)).length).toBeLessThanOrEqual(1);
    expect((await manager(`${noun} list --help`)).stdout).toContain(`Examples:\n  manager ${noun} list`);
  },
);
