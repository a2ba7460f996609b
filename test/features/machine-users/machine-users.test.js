import { hashSync } from "bcryptjs";
import { describe, expect, test } from "vitest";
import { basic, inSeconds, unique } from "../../support/api.js";
import { startLoad } from "../../support/load.js";
import { shared as server } from "../../support/servers.js";

const { admin } = server;
const credentialsOf = async ({ id }) => (await admin.get(`/api/machine-users/${id}/credentials`)).credentials;

test("a new machine user has a token and is enabled, and its username is then taken in any case", async () => {
  const { token, ...user } = await server.machineUser({ username: "Orders" });
  expect(user).toMatchObject({ enabled: true, scopes: [], tokenPrefix: token.slice(0, 12) });
  expect(await admin.get(`/api/machine-users/${user.id}`)).toEqual(user);
  const again = await admin.send("POST", `/api/tenants/${user.tenantId}/machine-users`, {
    name: "n",
    username: "oRDERS",
  });
  expect(again.body).toMatchObject({ code: "ALREADY_EXISTS", status: 409 });
});

test("PATCH changes only what is sent", async () => {
  const { token: _, ...user } = await server.machineUser({
    enabled: false,
    expiresAt: "2099-01-01T01:00:00+01:00",
    scopes: ["a"],
  });
  const path = `/api/machine-users/${user.id}`;
  expect(user).toMatchObject({ enabled: false, expiresAt: "2099-01-01T00:00:00Z" });
  expect(await admin.patch(path, { name: "New" })).toEqual({ ...user, name: "New" });
  expect(await admin.patch(path, { scopes: [], expires_at: null })).toEqual({
    ...user,
    name: "New",
    scopes: [],
    expiresAt: undefined,
  });
  for (const bad of [
    { enabled: null },
    { name: "" },
    { name: null },
    { enabeld: true },
    { tenantId: user.tenantId },
  ]) {
    expect((await admin.send("PATCH", path, bad)).status).toBe(400);
  }
});

test("paging is stable while rows come and go, and filters match whole names", async () => {
  const { id: tenantId } = await server.tenant();
  const users = [];
  for (const name of ["a", "b", "ab", "B", "c"]) users.push(await server.machineUser({ tenantId, name }));
  const list = (query) => admin.get(`/api/tenants/${tenantId}/machine-users?${query}`);
  const namesOf = ({ machineUsers }) => machineUsers.map(({ name }) => name);

  const first = await list("pageSize=2");
  await admin.delete(`/api/machine-users/${users[1].id}`);
  await server.machineUser({ tenantId, name: "late" });
  const second = await list(`pageSize=2&pageToken=${first.nextPageToken}`);
  const third = await list(`page_size=2&page_token=${second.nextPageToken}`);
  expect([first, second, third].map(namesOf)).toEqual([
    ["a", "b"],
    ["ab", "B"],
    ["c", "late"],
  ]);
  expect(third.nextPageToken).toBeUndefined();
  expect(namesOf(await list("name=b"))).toEqual(["B"]);
  expect(namesOf(await list(`username=${users[4].username.toUpperCase()}`))).toEqual(["c"]);
});

describe("credentials", () => {
  test("are revoked one by one, and listed without secrets", async () => {
    const user = await server.machineUser();
    const path = `/api/machine-users/${user.id}/credentials`;
    const { credential, generatedToken } = await admin.post(path, { name: "second" });
    await admin.post(path, { hashedKey: "a password" });
    const listed = await credentialsOf(user);
    expect(listed.map(({ kind }) => kind)).toEqual(["token", "token", "password"]);
    expect(JSON.stringify(listed)).not.toMatch(/\$2|muser_\w{7}|hash/i);

    const statuses = () =>
      Promise.all([user.token, generatedToken, basic(user.username, "a password")].map(server.check));
    expect(await statuses()).toEqual([200, 200, 200]);
    await admin.delete(`/api/credentials/${credential.id}`);
    expect(await statuses()).toEqual([200, 401, 200]);
  });

  test("hold five passwords at most", async () => {
    const { id } = await server.machineUser();
    const add = () =>
      admin.send("POST", `/api/machine-users/${id}/credentials`, { hashedKey: hashSync("x", 4) });
    const replies = await Promise.all(Array.from({ length: 6 }, add));
    expect(replies.map(({ status }) => status).sort()).toEqual([201, 201, 201, 201, 201, 409]);
  });

  test("record their last use", async () => {
    const user = await server.machineUser();
    await admin.post(`/api/machine-users/${user.id}/credentials`);
    await server.check(user.token);
    await expect
      .poll(async () =>
        (await credentialsOf(user)).map(({ lastUsedAt }) => Date.now() - Date.parse(lastUsedAt) < 60_000),
      )
      .toEqual([true, false]);
  });
});

describe("rotation", () => {
  test("with a grace period fails no request, and then ends the old token", async () => {
    const user = await server.machineUser();
    let deployed = user.token;
    const load = startLoad(() => server.check(deployed));
    const { generatedToken, graceEndsAt } = await admin.post(`/api/machine-users/${user.id}/rotate`, {
      graceSeconds: 8,
    });
    await load.next(10);
    deployed = generatedToken;
    await load.next(10);
    expect(await load.stop()).toEqual([200]);

    await expect.poll(() => Date.now()).toBeGreaterThan(Date.parse(graceEndsAt));
    expect([await server.check(user.token), await server.check(generatedToken)]).toEqual([401, 200]);
  });

  test("without one ends older tokens at once, and leaves passwords", async () => {
    const user = await server.machineUser();
    await admin.post(`/api/machine-users/${user.id}/credentials`, { hashedKey: "a password" });
    await server.check(user.token);
    const { status, body } = await admin.send("POST", `/api/machine-users/${user.id}/rotate`);
    expect(status).toBe(200);
    expect(
      await Promise.all(
        [user.token, body.generatedToken, basic(user.username, "a password")].map(server.check),
      ),
    ).toEqual([401, 200, 200]);
  });

  test("never revives or extends a token", async () => {
    const user = await server.machineUser();
    const expiresAt = inSeconds(60);
    await admin.post(`/api/machine-users/${user.id}/rotate`, { expiresAt });
    await admin.post(`/api/machine-users/${user.id}/rotate`, { graceSeconds: 3600 });
    expect(await server.check(user.token)).toBe(401);
    expect(Date.parse((await credentialsOf(user))[1].expiresAt)).toBe(Date.parse(expiresAt));
  });
});

describe("import", () => {
  const hash = hashSync("secret", 4);
  const importInto = (tenantId, lines) =>
    admin.send("POST", `/api/tenants/${tenantId}/machine-users/import`, { htpasswd: lines.join("\n") });

  test("takes thousands of lines, and lists cap their pages", async () => {
    const { id } = await server.tenant();
    const prefix = unique("bulk");
    const { body } = await importInto(
      id,
      Array.from({ length: 2000 }, (_, index) => `${prefix}-${index}:${hash}`),
    );
    expect(body).toEqual({ imported: 2000 });
    expect(await server.check(basic(`${prefix}-1999`, "secret"))).toBe(200);
    expect((await admin.get(`/api/tenants/${id}/machine-users`)).machineUsers).toHaveLength(100);
    expect((await admin.get(`/api/tenants/${id}/machine-users?pageSize=5000`)).machineUsers).toHaveLength(
      1000,
    );
  });

  test("names every bad line, quotes none, and imports nothing", async () => {
    const { id } = await server.tenant();
    const { body } = await importInto(id, [
      `good:${hash}`,
      "",
      "md5:$apr1$salt$hash",
      "plain:hunter22",
      "hunter22",
      `GOOD:${hash}`,
    ]);
    expect(body.error.split("\n").slice(1)).toEqual([
      expect.stringMatching(/^line 3: .*apr1/),
      expect.stringMatching(/^line 4: .*not bcrypt/),
      "line 5: expected username:hash",
      "line 6: the username is on line 1 too",
    ]);
    expect(body.error).not.toContain("hunter22");
    expect((await admin.get(`/api/tenants/${id}/machine-users`)).machineUsers).toEqual([]);
  });

  test("names the lines whose usernames are taken", async () => {
    const [here, elsewhere] = [await server.machineUser(), await server.machineUser({ hashedKey: hash })];
    const { body } = await importInto(
      here.tenantId,
      [unique("free"), here.username, elsewhere.username].map((name) => `${name}:${hash}`),
    );
    expect(body).toMatchObject({
      status: 409,
      error: expect.stringMatching(/line 2: .*already exists.*\nline 3: .*another tenant/),
    });
    expect((await admin.get(`/api/tenants/${here.tenantId}/machine-users`)).machineUsers).toHaveLength(1);
  });
});
