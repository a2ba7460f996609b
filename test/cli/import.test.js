import { hash, randomUUID } from "node:crypto";
import { expect, test } from "vitest";
import { codeBlock } from "../support/docs.js";
import { query } from "../support/postgres.js";
import { blank, cli, shared as server } from "../support/servers.js";

async function importInto({ id }, input, ...flags) {
  const env = { MANAGER_DATA_DIR: server.env.MANAGER_DATA_DIR, MANAGER_TENANT: id };
  const result = await cli(["credential", "import", "-", ...flags], { env, input });
  const { machineUsers } = await server.admin.get(`/api/tenants/${id}/machine-users`);
  return { ...result, usernames: machineUsers.map(({ username }) => username).sort() };
}

test("a file is read in Windows-1252, or in the encoding that is named", async () => {
  const file = (hex) =>
    Buffer.concat([Buffer.from(`key,username\n${randomUUID()},`), Buffer.from(hex, "hex")]);
  expect((await importInto(await server.tenant(), file("4dfc6c6c657280"))).usernames).toEqual(["Müller€"]);
  const [tenant, cyrillic] = [await server.tenant(), file("c8e2e0ed")];
  expect(await importInto(tenant, cyrillic)).toMatchObject({
    code: 2,
    stderr: expect.stringContaining("--encoding"),
  });
  expect((await importInto(tenant, cyrillic, "--encoding", "windows-1251")).usernames).toEqual(["Иван"]);
});

test("nothing is imported if the server refuses a row of a later batch", async () => {
  const taken = randomUUID();
  await server.machineUser({ importedKey: { plain: taken } });
  const rows = Array.from(
    { length: 5001 },
    (_, index) => `user-${index},${index < 5000 ? randomUUID() : taken}`,
  );
  expect(await importInto(await server.tenant(), `username,key\n${rows.join("\n")}`)).toMatchObject({
    stderr: expect.stringContaining("line 5002: another machine user"),
    usernames: [],
  });
});

const asJsonLines = (rows) => rows.map((row) => JSON.stringify(row)).join("\n");

test("the manual's query for Kong keeps every consumer apart", async () => {
  const { DATABASE_URL: url } = await blank("postgres");
  await query(
    url,
    `create table consumers (id uuid default gen_random_uuid(), username text, custom_id text);
    insert into consumers (username, custom_id) values ('Acme', null), ('acme', null), (null, 'shop'), ('shop', null), ('alone', 'x');
    create table keyauth_credentials as select id as consumer_id, gen_random_uuid()::text as key, null::timestamptz as ttl from consumers`,
  );
  const [, select] = /^\\copy \((.*)\) to /s.exec(codeBlock("docs/moving-in.md", "sql", "consumers"));
  const { usernames } = await importInto(await server.tenant(), asJsonLines(await query(url, select)));
  expect([usernames.length, usernames.includes("alone")]).toEqual([5, true]);
});

test("the manual's query for Unkey leaves out what Unkey would refuse", async () => {
  const { DATABASE_URL: url } = await blank("postgres");
  await query(
    url,
    `create table workspaces (id text, enabled boolean);
    insert into workspaces values ('on', true), ('off', false);
    create table apis (id text, key_auth_id text, deleted_at_m bigint);
    insert into apis values ('api_123', 'ours', null), ('api_123', 'gone', 1), ('api_456', 'other', null);
    create table keys (id text, key_auth_id text default 'ours', workspace_id text default 'on', for_workspace_id text,
      remaining_requests int, deleted_at_m bigint, name text, hash text, enabled boolean default true, expires timestamptz);
    insert into keys (id, remaining_requests) values ('unlimited', null), ('some-left', 3), ('spent', 0);
    insert into keys (id, key_auth_id) values ('of-deleted-api', 'gone'), ('of-other-api', 'other');
    insert into keys (id, workspace_id, for_workspace_id, deleted_at_m)
      values ('suspended', 'off', null, null), ('root', 'on', 'on', null), ('deleted', 'on', null, 1)`,
  );
  const rows = await query(url, codeBlock("docs/moving-in.md", "sql", "key_auth_id").replaceAll("`", '"'));
  const file = asJsonLines(rows.map((row) => ({ ...row, sha256: hash("sha256", randomUUID(), "base64") })));
  expect((await importInto(await server.tenant(), file)).usernames).toEqual(["some-left", "unlimited"]);
});
