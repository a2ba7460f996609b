import { buildClientSchema, getIntrospectionQuery } from "graphql";
import { auditServer } from "graphql-http";
import { expect, test } from "vitest";
import { inSeconds, unique } from "../support/api.js";
import { triggerWithReceiver } from "../support/receiver.js";
import { shared as server } from "../support/servers.js";

const { graphql } = server.admin;
const codesOf = ({ errors }) => errors.map(({ extensions }) => extensions.code);
const repeat = (count, text) => Array.from({ length: count }, (_, index) => text(index)).join(" ");

test("passes every MUST and SHOULD of graphql-http's audit", async () => {
  const fetchFn = (url, init) =>
    fetch(url, { ...init, headers: { ...init?.headers, authorization: `Bearer ${server.adminToken}` } });
  const results = (await auditServer({ url: `${server.url}/query`, fetchFn })).filter(
    ({ name }) => !name.startsWith("MAY"),
  );
  expect(results.length).toBeGreaterThan(30);
  expect(
    results.filter(({ status }) => status !== "ok").map(({ name, reason }) => `${name}: ${reason}`),
  ).toEqual([]);
});

test("answers introspection, with the protos' comments", async () => {
  const schema = buildClientSchema((await graphql(getIntrospectionQuery())).data);
  expect(schema.getType("MachineUser").getFields().name.description).toBe("A label for people.");
  expect(schema.getMutationType().getFields()).toHaveProperty("rotateMachineUserToken");
});

test("walks related data in both directions", async () => {
  const { user, backend, trigger } = await triggerWithReceiver(server);
  await server.machineUser({ tenantId: user.tenantId });
  const { data } = await graphql(
    `query ($id: ID!) { tenant(id: $id) {
      machineUsers { nextPageToken nodes { credentials { nodes { kind } } backends { nodes { id machineUser { username } } } } }
      triggers { nodes { id tenant { id } executions { nodes { id } } } }
    } }`,
    { id: user.tenantId },
  );
  const credentials = { nodes: [{ kind: "token" }] };
  expect(data.tenant).toEqual({
    machineUsers: {
      nextPageToken: null,
      nodes: [
        { credentials, backends: { nodes: [{ id: backend.id, machineUser: { username: user.username } }] } },
        { credentials, backends: { nodes: [] } },
      ],
    },
    triggers: { nodes: [{ id: trigger.id, tenant: { id: user.tenantId }, executions: { nodes: [] } }] },
  });
});

test("creates a personal access token from a name and an expiry", async () => {
  const expiresAt = "2099-01-01T00:00:00Z";
  const { data } =
    await graphql(`mutation { createPersonalAccessToken(name: "ci", expiresAt: "${expiresAt}") {
    token personalAccessToken { id name tokenPrefix expiresAt createdAt role } } }`);
  const { token, personalAccessToken } = data.createPersonalAccessToken;
  expect(personalAccessToken).toMatchObject({
    name: "ci",
    role: "admin",
    expiresAt,
    tokenPrefix: token.slice(0, 10),
  });
  expect((await server.as(token).send("GET", "/api/tenants")).status).toBe(200);
});

test("an update changes what it names, and null clears", async () => {
  const { id } = await server.machineUser({ enabled: false, expiresAt: inSeconds(600), scopes: ["a"] });
  const { data } = await graphql(
    `mutation { updateMachineUser(id: "${id}", input: { expiresAt: null }) { enabled scopes expiresAt } }`,
  );
  expect(data.updateMachineUser).toEqual({ enabled: false, scopes: ["a"], expiresAt: null });
});

test("creates and fires a trigger with a JSON payload", async () => {
  const { user, receiver } = await triggerWithReceiver(server);
  const created = await graphql(
    `mutation { createTrigger(tenantId: "${user.tenantId}", input: { name: "t", payload: { a: [1, null] } }) { id payload } }`,
  );
  expect(created.data.createTrigger.payload).toEqual({ a: [1, null] });
  const fired = await graphql(
    "mutation ($id: ID!, $p: JSON) { fireTrigger(id: $id, input: { payload: $p }) { deliveries { status } } }",
    { id: created.data.createTrigger.id, p: { b: 2 } },
  );
  expect(fired.data.fireTrigger.deliveries).toHaveLength(1);
  await expect
    .poll(() => receiver.requests.map(({ body }) => JSON.parse(body).data.payload))
    .toEqual([{ b: 2 }]);
});

test("one failure in a batch leaves the others' results", async () => {
  const name = unique("batch");
  const reply = await graphql(
    `mutation { a: createTenant(name: "${name}") { name } b: createTenant(name: "${name}") { name } c: deleteTenant(id: "asd") }`,
  );
  expect(reply.data).toEqual({ a: { name }, b: null, c: null });
  expect(codesOf(reply)).toEqual(["ALREADY_EXISTS", "NOT_FOUND"]);
});

test("has the same access rules as every other protocol", async () => {
  const user = await server.machineUser();
  const viewer = await server.accessToken({ role: "viewer", tenantId: (await server.tenant()).id });
  expect(codesOf(await server.as().graphql("{ __typename }"))).toEqual(["MISSING_CREDENTIALS"]);
  expect(codesOf(await server.as(user.token).graphql("{ tenants { nodes { id } } }"))).toEqual(["FORBIDDEN"]);
  expect(
    codesOf(await server.as(viewer.token).graphql(`mutation { deleteMachineUser(id: "${user.id}") }`)),
  ).toEqual(["FORBIDDEN"]);
  expect(codesOf(await server.as(viewer.token).graphql(`{ machineUser(id: "${user.id}") { id } }`))).toEqual([
    "NOT_FOUND",
  ]);
});

test.each([
  [
    "depth",
    `{ tenants { nodes { ${"machineUsers { nodes { tenant { ".repeat(5)} id ${"} } }".repeat(5)} } } }`,
    /too deep/,
  ],
  ["aliases", `{ ${repeat(101, (n) => `a${n}: tenants { nextPageToken }`)} }`, /100 aliases/],
  [
    "fragments that multiply",
    `{ ...f0 } ${repeat(30, (n) => `fragment f${n} on Query { ...f${n + 1} ...f${n + 1} }`)} fragment f30 on Query { __typename }`,
    /costs too much/,
  ],
  ["a fragment cycle", "{ ...a } fragment a on Query { ...a }", /costs too much/],
  ["nesting meant for the parser", `{ tenants(name: ${"[".repeat(20_000)}) }`, /too deep|tokens/],
])("refuses a query beyond the limit on %s, before it runs", async (_, query, cause) => {
  const reply = await graphql(query);
  expect(reply).toMatchObject({
    errors: [{ message: expect.stringMatching(cause), extensions: { code: "INVALID_REQUEST" } }],
  });
  expect(reply.data).toBeUndefined();
});

test("stops a query whose lists fan out too far, or whose aliases repeat too much", async () => {
  const { id } = await server.tenant();
  const htpasswd = Array.from({ length: 60 }, () => `${unique("u")}:$2b$04$${"a".repeat(53)}`).join("\n");
  await server.admin.post(`/api/tenants/${id}/machine-users/import`, { htpasswd });
  for (let count = 0; count < 4; count++) await server.trigger(id, { payload: "x".repeat(60_000) });
  for (const selection of [
    "machineUsers { nodes { tenant { machineUsers { nodes { tenant { id } } } } } }",
    `triggers { nodes { ${repeat(99, (n) => `p${n}: payload`)} } }`,
  ]) {
    const { errors } = await graphql(`{ tenant(id: "${id}") { ${selection} } }`);
    expect(errors[0].message).toMatch(/costs too much/);
  }
});

test.each([
  [
    'mutation ($i: CreateMachineUserInput!) { createMachineUserWithCredentials(tenantId: "x", input: $i) { generatedToken } }',
    { i: { name: "n", hashedKey: "hunter22" } },
    /username/,
  ],
  [
    'mutation ($i: CreateMachineUserInput!) { createMachineUserWithCredentials(tenantId: "x", input: $i) { generatedToken } }',
    { i: { name: "n", username: "u", hashedKey: ["hunter22"] } },
    /hashedKey/,
  ],
  [
    'mutation { createMachineUserWithCredentials(tenantId: "x", input: "hunter22") { generatedToken } }',
    undefined,
    /CreateMachineUserInput/,
  ],
  [
    'mutation { createCredential(machineUserId: "x", input: { hashedKey "hunter22" }) { generatedToken } }',
    undefined,
    /Syntax Error/,
  ],
  [
    'mutation { createCredential(machineUserId: "x", input: { hashedKey: hunter22 }) { generatedToken } }',
    undefined,
    /String/,
  ],
])("an error names the cause and not the value (%#)", async (query, variables, cause) => {
  const text = JSON.stringify(await graphql(query, variables));
  expect(text).toMatch(cause);
  expect(text).not.toContain("hunter22");
});

test("a field that is always present is non-null, and a call's result is not", async () => {
  const kindsOf = async (name) => {
    const { data } = await server.admin.graphql(
      `{ __type(name: "${name}") { fields { name type { kind } } } }`,
    );
    return Object.fromEntries(data.__type.fields.map(({ name, type }) => [name, type.kind]));
  };
  expect(await kindsOf("MachineUser")).toMatchObject({
    username: "NON_NULL",
    createdAt: "NON_NULL",
    expiresAt: "SCALAR",
    tenant: "OBJECT",
  });
  expect(Object.values(await kindsOf("Query"))).not.toContain("NON_NULL");
});
