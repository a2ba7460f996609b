import { describe, expect, test } from "vitest";
import { basic, inSeconds, unique } from "../../support/api.js";
import { shared as server } from "../../support/servers.js";

const INVALID = { valid: false, error: "Invalid credentials" };
const UUID = /^[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}$/;

test("the registration flow: GraphQL creates, REST checks and registers", async () => {
  const tenant = await server.tenant();
  const { data } = await server.admin.graphql(`mutation {
    createMachineUserWithCredentials(tenantId: "${tenant.id}", input: {
      name: "Orders", username: "orders", hashedKey: "__GENERATE_TOKEN__", enabled: true
    }) { generatedToken machineUser { id name username enabled tokenPrefix } }
  }`);
  const { generatedToken, machineUser } = data.createMachineUserWithCredentials;
  expect(generatedToken).toMatch(/^muser_[0-9A-Za-z]{49}$/);
  expect(machineUser).toMatchObject({
    name: "Orders",
    enabled: true,
    tokenPrefix: generatedToken.slice(0, 12),
  });

  const machine = server.as(generatedToken);
  expect(await machine.get("/api/machine/check")).toEqual({
    authenticated: true,
    machineUserId: machineUser.id,
    tenantId: tenant.id,
  });

  // The tenant has no trigger, so this name is never looked up or called.
  const backend = { name: "Orders", callbackUrl: "https://orders.invalid/callback" };
  const { status, body } = await machine.send("POST", "/api/machine/register-backend", {
    ...backend,
    description: "x",
    extra: 1,
  });
  expect(status).toBe(201);
  expect(body).toEqual({
    ...backend,
    id: expect.stringMatching(UUID),
    machineUserId: machineUser.id,
    createdAt: expect.stringMatching(/^\d{4}-\d\d-\d\dT\d\d:\d\d:\d\dZ$/),
  });
});

describe("validate", () => {
  test("accepts a token or a password, with the username in any case", async () => {
    const user = await server.machineUser();
    await server.admin.post(`/api/machine-users/${user.id}/credentials`, { hashedKey: "open sesame" });
    for (const secret of [user.token, `${user.token}\n`, "open sesame"]) {
      expect((await server.validate(user.username.toUpperCase(), secret)).body).toEqual({
        valid: true,
        tenantId: user.tenantId,
        machineUserId: user.id,
      });
    }
  });

  test("gives one answer to every kind of bad credential", async () => {
    const [user, other, disabled] = await Promise.all([
      server.machineUser(),
      server.machineUser(),
      server.machineUser({ enabled: false }),
    ]);
    for (const [username, secret] of [
      [user.username, "wrong password"],
      [user.username, `${user.token.slice(0, -1)}!`],
      [user.username, other.token],
      [user.username, server.adminToken],
      [unique("nobody"), user.token],
      [unique("nobody"), "some password"],
      [disabled.username, disabled.token],
      ["nul\0", "some password"],
      [user.username, "pfy_\0".padEnd(50, "x")],
      ["\ud800", "\ud800password"],
      ["x".repeat(20_000), "some password"],
    ]) {
      const { status, body } = await server.validate(username, secret);
      expect({ status, body }).toEqual({ status: 200, body: INVALID });
    }
  });

  test.each([
    [{ token: "t" }, "username is required"],
    [{ username: "u", token: "" }, "token is required"],
    [{ username: null, token: "t" }, "username is required"],
  ])("refuses %j", async (body, error) => {
    const reply = await server.as().send("POST", "/api/validate-machine-user", body);
    expect(reply.body).toEqual({ error, code: "INVALID_REQUEST", status: 400 });
  });
});

describe("check", () => {
  test("takes Bearer in any case and spacing, and Basic with a token", async () => {
    const { token, username } = await server.machineUser();
    for (const header of [`bearer ${token}`, `BEARER  ${token}`, basic(username, token)]) {
      expect(await server.check(header)).toBe(200);
    }
    expect(await server.check(basic("someone-else", token))).toBe(401);
  });

  test("tells missing, bad and the wrong kind of credentials apart", async () => {
    const missing = await server.as().send("GET", "/api/machine/check");
    expect(missing.body).toMatchObject({ code: "MISSING_CREDENTIALS", status: 401 });
    expect(missing.headers.get("www-authenticate")).toMatch(/^Basic .*Bearer /);
    for (const header of ["muser_abc", "Basic !!!", "Digest abc", "Bearer a b", "Basic bm9jb2xvbg=="]) {
      expect((await server.as(header).send("GET", "/api/machine/check")).body).toEqual({
        error: "Invalid machine user credentials",
        code: "INVALID_CREDENTIALS",
        status: 401,
      });
    }
    expect((await server.admin.send("GET", "/api/machine/check")).body).toMatchObject({
      code: "FORBIDDEN",
      status: 403,
    });
  });
});

test("one username may live in two tenants, and the token picks the tenant", async () => {
  const users = [
    await server.machineUser({ username: "backend" }),
    await server.machineUser({ username: "Backend" }),
  ];
  for (const { token, tenantId } of users)
    expect((await server.validate("backend", token)).body.tenantId).toBe(tenantId);
});

test("expiry holds for a cached machine user, credential and access token", async () => {
  const lasting = await server.machineUser();
  const expiresAt = inSeconds(8);
  const user = await server.machineUser({ expiresAt, tenantId: lasting.tenantId });
  const { generatedToken } = await server.admin.post(`/api/machine-users/${lasting.id}/credentials`, {
    expiresAt,
  });
  const { token } = await server.accessToken({ role: "viewer", expiresAt });
  const statuses = async () => [
    await server.check(user.token),
    await server.check(generatedToken),
    (await server.as(token).send("GET", "/api/tenants")).status,
  ];

  expect(await statuses()).toEqual([200, 200, 200]);
  await expect.poll(() => Date.now()).toBeGreaterThan(Date.parse(expiresAt));
  expect(await statuses()).toEqual([401, 401, 401]);
  expect(await server.check(lasting.token)).toBe(200);

  await server.admin.patch(`/api/machine-users/${user.id}`, { expiresAt: null });
  expect(await server.check(user.token)).toBe(200);
});
