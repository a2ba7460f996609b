import { authenticate, createManagerClient } from "machine-manager/client";
import { expect, test } from "vitest";
import { unique } from "../../support/api.js";
import { cli, shared as server } from "../../support/servers.js";

test("metadata is in the identity, and a change is final on return, in a proxy's cache too", async () => {
  const user = await server.machineUser({ metadata: { plan: "pro", city: "Köln\r\n" }, scopes: ["a", "b"] });
  const { headers } = await server.as(user.token).send("GET", "/api/forward-auth");
  expect([
    JSON.parse(decodeURIComponent(headers.get("x-machine-metadata"))),
    headers.get("x-machine-scopes"),
  ]).toEqual([user.metadata, "a b"]);

  const client = createManagerClient({ baseUrl: server.url });
  const seen = async () => (await authenticate(client, `Bearer ${user.token}`)).identity.metadata;
  // What a handler does to its copy must not reach the cache.
  for (let count = 0; count < 20; count++) (await seen()).plan = "changed";
  await server.admin.patch(`/api/machine-users/${user.id}`, { name: "another" });
  expect(await seen()).toEqual(user.metadata);
  await server.admin.graphql(
    `mutation { updateMachineUser(id: "${user.id}", input: { metadata: { plan: "free" } }) { id } }`,
  );
  expect(await seen()).toEqual({ plan: "free" });
  await server.admin.patch(`/api/machine-users/${user.id}`, { metadata: null });
  expect(await seen()).toEqual({});
});

test.each([
  [{ seats: 5 }, "values are strings"],
  [["a"], "values are strings"],
  [{ "": "a" }, "empty key"],
  [JSON.parse('{"__proto__": "a"}'), "__proto__"],
  [{ text: "é".repeat(400) }, "2048 bytes"],
])("the metadata %j is refused", (metadata, cause) =>
  expect(server.machineUser({ metadata })).rejects.toThrow(cause),
);

test("the CLI and the import set metadata and monthly limits", async () => {
  const { id } = await server.tenant();
  const env = { MANAGER_DATA_DIR: server.env.MANAGER_DATA_DIR, MANAGER_TENANT: id };
  const key = unique(unique("key"));
  await cli("machine-user create typed --metadata plan=pro --rate-limit 1/month".split(" "), { env });
  await cli(["credential", "import", "-"], {
    env,
    input: `username;key;rate limit;metadata\nimported;${key};1/month;"{""plan"": ""pro""}"`,
  });
  const traits = { metadata: { plan: "pro" }, rateLimit: { requests: 1, calendarMonth: true } };
  expect((await server.admin.get(`/api/tenants/${id}/machine-users`)).machineUsers).toMatchObject([
    traits,
    traits,
  ]);
  const ask = async () => (await server.as(key).send("GET", "/api/forward-auth")).status;
  expect([await ask(), await ask()]).toEqual([200, 429]);
});
