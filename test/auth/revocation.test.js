import { Code } from "@connectrpc/connect";
import { expect, test } from "vitest";
import { AuthService } from "../../gen/manager/v1/auth_pb.js";
import { basic } from "../support/api.js";
import { startLoad } from "../support/load.js";
import { bearer, rpcClient } from "../support/protocols.js";
import { shared as server } from "../support/servers.js";

const clients = ["Connect binary over HTTP/1.1", "gRPC"].map((protocol) =>
  rpcClient(AuthService, server.url, protocol),
);

/** True for admitted, false for refused as unauthenticated, and any other status as it is. */
const verdictOf = (status) => ({ 200: true, 401: false })[status] ?? status;

/** Loops that each say whether one protocol accepts the user. */
function checkEverywhere({ username, token }) {
  const statusOf = async (...request) => verdictOf((await server.as(token).send(...request)).status);
  const ways = [
    async () => verdictOf(await server.check(token)),
    async () => verdictOf(await server.check(basic(username, "looping password"))),
    async () => (await server.validate(username, token)).body.valid,
    () => statusOf("GET", "/api/forward-auth"),
    async () => {
      const { errors } = await server.as(token).graphql("{ checkMachineAuth { authenticated } }");
      return !errors || (errors[0].extensions.code === "INVALID_CREDENTIALS" ? false : errors[0].message);
    },
    ...clients.map(
      (client) => () =>
        client.checkMachineAuth({}, bearer(token)).then(
          () => true,
          (error) => (error.code === Code.Unauthenticated ? false : error.message),
        ),
    ),
  ];
  return startLoad((index) => ways[index](), ways.length);
}

async function userWithPassword() {
  const user = await server.machineUser();
  await server.admin.post(`/api/machine-users/${user.id}/credentials`, { hashedKey: "looping password" });
  await server.check(basic(user.username, "looping password"));
  return user;
}

test("disabling is final on every protocol when it returns, and enabling works at once", async () => {
  const user = await userWithPassword();
  const load = checkEverywhere(user);
  for (const enabled of [true, false, true, false]) {
    await server.admin.patch(`/api/machine-users/${user.id}`, { enabled });
    expect(await load.next(50)).toEqual([enabled]);
  }
  await load.stop();
});

test.each([
  ["the machine user", ({ id }) => `/api/machine-users/${id}`],
  ["its tenant", ({ tenantId }) => `/api/tenants/${tenantId}?force=true`],
])("deleting %s is final on every protocol when it returns", async (_, pathOf) => {
  const user = await userWithPassword();
  const load = checkEverywhere(user);
  expect(await load.next()).toEqual([true]);
  await server.admin.delete(pathOf(user));
  expect(await load.next(50)).toEqual([false]);
  await load.stop();
});

test("a renamed user's old name stops working at once", async () => {
  const user = await userWithPassword();
  await server.validate(user.username, user.token);
  await server.admin.patch(`/api/machine-users/${user.id}`, { username: `new-${user.username}` });
  for (const secret of [user.token, "looping password"]) {
    expect((await server.validate(user.username, secret)).body.valid).toBe(false);
    expect((await server.validate(`new-${user.username}`, secret)).body.valid).toBe(true);
  }
});
