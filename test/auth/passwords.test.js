import { hashSync } from "bcryptjs";
import { beforeAll, expect, test } from "vitest";
import { generateToken } from "../../src/auth/tokens.js";
import { basic, unique } from "../support/api.js";
import { startServer } from "../support/servers.js";

let server;
beforeAll(async () => {
  server = await startServer({ MANAGER_CACHE_SIZE: "100" });
});

const HASH = hashSync("secret", 4);

const bcryptRuns = () => server.metric("manager_bcrypt_runs_total");
const times = (count, action) => Promise.all(Array.from({ length: count }, (_, index) => action(index)));

test("Basic splits at the first colon, and a password is never trimmed or cut", async () => {
  const [colons, spaced, longest] = await Promise.all(
    ["one:two:three", " padded pass ", "x".repeat(72)].map((hashedKey) => server.machineUser({ hashedKey })),
  );
  expect(await server.check(basic(colons.username, "one:two:three"))).toBe(200);
  expect(await server.check(basic(colons.username, "one:two:three:extra"))).toBe(401);
  expect(await server.check(basic(spaced.username, " padded pass "))).toBe(200);
  expect(await server.check(basic(spaced.username, "padded pass"))).toBe(401);
  expect(await server.check(basic(longest.username, "x".repeat(72)))).toBe(200);
  expect(await server.check(basic(longest.username, "x".repeat(73)))).toBe(401);
  // bcrypt repeats a short key, with a NUL between.
  expect(await server.check(basic(colons.username, "one:two:three\0one:two:three"))).toBe(401);
});

test("Basic may be UTF-8 or Latin-1", async () => {
  await server.machineUser({ username: "José", hashedKey: "contraseña" });
  expect(await server.check(basic("JOSÉ", "contraseña"))).toBe(200);
  expect(await server.check(`Basic ${Buffer.from("josé:contraseña", "latin1").toString("base64")}`)).toBe(
    200,
  );
});

test.each(["$2a$", "$2b$", "$2y$"])("a %s hash is imported as it is", async (version) => {
  const hashedKey = version + hashSync("short", 4).slice(4);
  const { username, token } = await server.machineUser({ hashedKey });
  expect(token).toBeUndefined();
  expect(await server.check(basic(username, "short"))).toBe(200);
  expect(await server.check(basic(username, hashedKey))).toBe(401);
});

test.each([
  ["é".repeat(37), /72 bytes.*74/],
  ["seven77", /8 to 72/],
  ["__generate_token__", /exactly __GENERATE_TOKEN__/],
  ["GENERATE_TOKEN", /exactly/],
  [" __GENERATE_TOKEN__", /exactly/],
  ["__GENERATE_TOKN__", /exactly/],
  [`$2b$15$${"a".repeat(53)}`, /cost 15/],
  [`$2b$10$${"a".repeat(52)}`, /damaged/],
  ["$apr1$salt$abcdefghijklmnopqrstuv", /apr1/],
  ["$argon2id$v=19$m=65536,t=3,p=4$c2FsdA$aGFzaA", /Argon2/],
  ["$6$salt$abcdefgh", /another scheme/],
  ["{SHA}abcdefghijklmnopqrstuvwxyz0=", /SHA/],
  ["pbkdf2_sha256$600000$salt$hash", /Django/],
  [HASH.replaceAll("$", "$$$$"), /doubled/],
  [HASH.replaceAll("$", "\\$"), /damaged in copying/],
  [`"${HASH}"`, /damaged in copying/],
  [`user:${HASH}`, /damaged in copying/],
  [`\u200b${HASH}`, /damaged in copying/],
  [encodeURIComponent(HASH), /damaged in copying/],
  [`${HASH.slice(0, 30)}\n${HASH.slice(30)}`, /damaged in copying/],
  [HASH.slice(1), /damaged/],
  ["$$apr1$$salt$$abcdefghijklmnopqrstuv", /apr1/],
  [`sha256:${"9f".repeat(32)}`, /digest/],
  [`SHA-1=${"9f".repeat(20)}`, /digest/],
  ["muser_0123456789", /token/],
  ["with a \0 inside", /NUL/],
])("hashedKey %j never becomes a password", async (hashedKey, cause) => {
  const tenant = await server.tenant();
  const { status, body } = await server.admin.send("POST", `/api/tenants/${tenant.id}/machine-users`, {
    name: "n",
    username: "u",
    hashedKey,
  });
  expect(status).toBe(400);
  expect(body.error).toMatch(cause);
});

test("a bare digest stays a password with a warning, and password is never guessed at", async () => {
  const { id, username } = await server.machineUser();
  const add = async (body) =>
    (await server.admin.send("POST", `/api/machine-users/${id}/credentials`, body)).body;
  const digest = "9f".repeat(32);
  expect((await add({ hashedKey: digest })).warning).toContain("importedKey");
  for (const password of [HASH, "__GENERATE_TOKEN__"])
    expect(await add({ password })).toEqual({ credential: expect.objectContaining({ kind: "password" }) });
  const statuses = await Promise.all(
    [digest, HASH, "__GENERATE_TOKEN__", "secret"].map((each) => server.check(basic(username, each))),
  );
  expect(statuses).toEqual([200, 200, 200, 401]);
  for (const body of [
    { password: "" },
    { password: "short" },
    { password: "a password", hashedKey: "another one" },
  ])
    expect((await add(body)).status).toBe(400);
});

test("a username holds passwords in one tenant only, however it comes by them", async () => {
  const { username } = await server.machineUser({ hashedKey: "first password" });
  const twin = await server.machineUser({ username });
  const other = await server.machineUser({ hashedKey: "other password" });
  const replies = [
    await server.admin.send("POST", `/api/machine-users/${twin.id}/credentials`, {
      hashedKey: "second password",
    }),
    await server.admin.send("PATCH", `/api/machine-users/${other.id}`, { username: username.toUpperCase() }),
  ];
  for (const { body } of replies)
    expect(body).toMatchObject({ status: 409, error: expect.stringMatching(/another tenant/) });

  const racing = unique("race");
  const outcomes = await times(6, () =>
    server.machineUser({ username: racing, hashedKey: hashSync("x", 4) }).catch(() => {}),
  );
  expect(outcomes.filter(Boolean)).toHaveLength(1);
});

test("200 parallel first checks of one password cost one bcrypt run", async () => {
  const { username } = await server.machineUser({ hashedKey: "stampede password" });
  const before = await bcryptRuns();
  expect(new Set(await times(200, () => server.check(basic(username, "stampede password"))))).toEqual(
    new Set([200]),
  );
  expect((await bcryptRuns()) - before).toBe(1);
});

test("an unknown username costs a bcrypt run, as a wrong password does", async () => {
  const before = await bcryptRuns();
  await server.validate(unique("nobody"), "some password");
  expect((await bcryptRuns()) - before).toBe(1);
});

test("guessing is throttled per username, but never a token or a verified password", async () => {
  const user = await server.machineUser();
  const bystander = await server.machineUser({ hashedKey: "bystander password" });
  await server.admin.post(`/api/machine-users/${user.id}/credentials`, { hashedKey: "right password" });
  expect(await server.check(basic(user.username, "right password"))).toBe(200);

  const statuses = await times(30, (index) => server.check(basic(user.username, `guess ${index}`)));
  expect(statuses.filter((status) => status === 401)).toHaveLength(10);
  expect(statuses.filter((status) => status === 429)).toHaveLength(20);
  const { body, headers } = await server.validate(user.username.toUpperCase(), "one more guess");
  expect(body).toMatchObject({ code: "RATE_LIMITED", status: 429 });
  expect(Number(headers.get("retry-after"))).toBeGreaterThan(0);
  expect((await server.as(basic(user.username, "guess")).send("GET", "/api/forward-auth")).status).toBe(403);

  // This evicts the user from the cache.
  await server.admin.patch(`/api/machine-users/${user.id}`, { scopes: ["changed"] });
  expect(await server.check(basic(user.username, "right password"))).toBe(200);
  expect(await server.check(basic(user.username, user.token))).toBe(200);
  expect(await server.check(basic(bystander.username, "bystander password"))).toBe(200);
});

test("clients that still send a revoked password do not lock out the new one", async () => {
  const { id, username } = await server.machineUser({ hashedKey: "old password" });
  const [old] = (await server.admin.get(`/api/machine-users/${id}/credentials`)).credentials;
  expect(await server.check(basic(username, "old password"))).toBe(200);
  await server.admin.post(`/api/machine-users/${id}/credentials`, { hashedKey: "new password" });
  await server.admin.delete(`/api/credentials/${old.id}`);
  for (let count = 0; count < 15; count++)
    expect(await server.check(basic(username, "old password"))).toBe(401);
  expect(await server.check(basic(username, "new password"))).toBe(200);

  await server.admin.post(`/api/machine-users/${id}/credentials`, { hashedKey: "old password" });
  expect(await server.check(basic(username, "old password"))).toBe(200);
});

test("a flood of wrong passwords and unknown tokens is shed, is not cached, and leaves tokens served", async () => {
  // A server of its own, so that nothing has to wait until the queue has drained.
  const flooded = await startServer();
  const { token } = await flooded.machineUser();
  await flooded.check(token);
  const entries = await flooded.metric("manager_cache_entries");
  const guesses = new Set();
  times(400, async () => guesses.add(await flooded.check(basic(unique("flood"), "some password")))).catch(
    () => {},
  );
  const [unknown, valid] = await Promise.all([
    times(300, () => flooded.check(generateToken("muser_"))),
    times(50, () => flooded.check(token)),
  ]);
  await expect.poll(() => guesses).toEqual(new Set([401, 429]));
  expect(new Set(unknown)).toEqual(new Set([401]));
  expect(new Set(valid)).toEqual(new Set([200]));
  expect(await flooded.metric("manager_cache_entries")).toBe(entries);
  await flooded.stop("SIGKILL");
});

test("the cache holds no more than MANAGER_CACHE_SIZE", async () => {
  const { id: tenantId } = await server.tenant();
  for (let count = 0; count < 110; count++)
    expect(await server.check((await server.machineUser({ tenantId })).token)).toBe(200);
  expect(await server.metric("manager_cache_entries")).toBe(100);
});
