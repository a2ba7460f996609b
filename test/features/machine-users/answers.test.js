import { expect, test } from "vitest";
import { generateToken } from "../../../src/auth/tokens.js";
import { inSeconds, unique } from "../../support/api.js";
import { shared as server } from "../../support/servers.js";
import { until } from "../../support/system.js";

const { admin } = server;
const inspect = (token, as = admin) => as.post("/api/credentials/inspect", { token });

test.concurrent("inspect says whose a token is and why it fails, and is no use of it", async () => {
  const user = await server.machineUser({ expiresAt: inSeconds(3600) });
  expect(await inspect(` Bearer ${user.token}\n`)).toMatchObject({
    status: "active",
    machineUser: { id: user.id },
    credential: { username: user.username, effectiveExpiresAt: user.expiresAt },
  });
  const { generatedToken } = await admin.post(`/api/machine-users/${user.id}/rotate`);
  expect((await inspect(user.token)).status).toBe("expired");
  await admin.patch(`/api/machine-users/${user.id}`, { enabled: false });
  const { status, credential } = await inspect(generatedToken);
  expect([status, credential.lastUsedAt]).toEqual(["disabled", undefined]);

  const stranger = server.as(
    (await server.accessToken({ role: "admin", tenantId: (await server.tenant()).id })).token,
  );
  for (const token of [generatedToken, server.adminToken, generateToken("muser_")])
    expect(await inspect(token, stranger)).toEqual({ status: "unknown" });
  for (const token of [user.token.slice(0, -1), "hello", "\0", " "])
    expect(await inspect(token)).toEqual({ status: "malformed" });
});

test.concurrent("a token is revoked by its value, and an operator's by an admin alone", async () => {
  const [user, operator] = [await server.machineUser(), await server.accessToken({ role: "editor" })];
  const revoke = (token, as) => server.as(as).send("POST", "/api/credentials/revoke", { token });
  expect(await server.check(user.token)).toBe(200);
  expect((await revoke(user.token, operator.token)).body.machineUser.id).toBe(user.id);
  expect([await server.check(user.token), (await revoke(user.token, operator.token)).status]).toEqual([
    401, 404,
  ]);
  expect((await revoke(operator.token, operator.token)).status).toBe(404);
  expect((await revoke(operator.token, server.adminToken)).body.personalAccessToken.id).toBe(operator.id);
  expect((await server.as(operator.token).send("GET", "/api/whoami")).status).toBe(401);
});

test.concurrent("credentials are found by their own or their machine user's expiry, and by disuse", async () => {
  const never = await server.machineUser();
  const { tenantId } = never;
  const soon = await server.machineUser({ tenantId, expiresAt: inSeconds(600) });
  await admin.post(`/api/machine-users/${soon.id}/credentials`, { expiresAt: inSeconds(90_000) });
  await admin.post(`/api/machine-users/${never.id}/credentials`, { expiresAt: inSeconds(7200) });
  const find = async (query) =>
    (await admin.get(`/api/credentials?tenantId=${tenantId}&${query}`)).credentials.map(
      ({ machineUserId }) => machineUserId,
    );
  expect(await find(`expiresBefore=${inSeconds(3600)}`)).toEqual([soon.id, soon.id]);
  expect(await find(`expiresBefore=${inSeconds(9000)}&expiresAfter=${inSeconds(3600)}`)).toEqual([never.id]);
  expect(await find(`unusedSince=${inSeconds(-3600)}`)).toEqual([]);

  const mark = inSeconds(0.01);
  await until(() => Date.now() > Date.parse(mark));
  await server.check(soon.token);
  await until(async () => (await admin.get(`/api/machine-users/${soon.id}`)).lastUsedAt);
  expect(await find(`unusedSince=${mark}`)).toEqual([never.id, soon.id, never.id]);
});

test.concurrent("search matches part of a name or username in any case, and takes its text literally", async () => {
  const { tenantId } = await server.machineUser({ name: "Überweisung 100%", username: "pay_eu" });
  await server.machineUser({ tenantId, name: "Billing", username: unique("Payment") });
  const find = async (search) =>
    (await admin.get(`/api/machine-users?${new URLSearchParams({ tenantId, search })}`)).machineUsers.map(
      ({ name }) => name[0],
    );
  const found = await Promise.all(["üBER", "PAY", "ill", "%", "y_", "\\", ""].map(find));
  expect(found.map((names) => names.join(""))).toEqual(["Ü", "ÜB", "B", "Ü", "Ü", "", "ÜB"]);
});
