import { once } from "node:events";
import http2 from "node:http2";
import { setTimeout as sleep } from "node:timers/promises";
import { expect, test } from "vitest";
import { basic, unique } from "../support/api.js";
import { rawRequest } from "../support/protocols.js";
import { shared as server } from "../support/servers.js";

const user = await server.machineUser({ scopes: ["read"] });

test.each(["/api/machine/check", "/api/forward-auth", "/query?query={__typename}"])(
  "two Authorization headers at %s are refused",
  async (path) => {
    const good = `Authorization: Bearer ${user.token}\r\n`;
    const statusOf = async (lines) =>
      (await rawRequest(server.url, `GET ${path} HTTP/1.1\r\nHost: x\r\n${lines}\r\n`)).status;
    expect(await statusOf(good)).toBe(200);
    for (const lines of [
      good + good,
      `${good}AUTHORIZATION: x\r\n`,
      `authorization:\r\n${good}`,
      `${good}${"a:\r\n".repeat(2500)}${good}`,
    ])
      expect(await statusOf(lines)).toBe(401);
  },
);

test.each([
  "scopes=admin",
  "Scope=admin",
  "scope[]=admin",
  "tenantId=default",
  "tenant_id=default",
  "scope=read&amp;scope=admin",
])("forward-auth takes ?%s for the requirement that it means", async (query) =>
  expect((await server.as(user.token).send("GET", `/api/forward-auth?${query}`)).status).toBe(403),
);

test.each(["9999-12-31T23:59:59Z", "9999-12-31T23:59:59.999999999Z"])(
  "%s is accepted as an expiry",
  async (expiresAt) => {
    const lasting = await server.machineUser({ expiresAt });
    expect(lasting.expiresAt).toMatch(/^9999-12-31T23:59:59/);
    expect(await server.check(lasting.token)).toBe(200);
  },
);

test.each(["/readyz", "/healthz"])("OPTIONS %s answers as GET does, without a body", async (path) => {
  expect(await rawRequest(server.url, `OPTIONS ${path} HTTP/1.0\r\n\r\n`)).toMatchObject({
    status: 200,
    body: "",
  });
});

test("a persisted query's hash gets the answer that makes a client send the text", async () => {
  const extensions = { persistedQuery: { version: 1, sha256Hash: "abc" } };
  const replies = [
    await server.admin.send("POST", "/query", { extensions }),
    await server.admin.send("GET", `/query?extensions=${JSON.stringify(extensions)}`),
  ];
  for (const { body } of replies) expect(body.errors[0].message).toBe("PersistedQueryNotSupported");
  expect((await server.admin.send("POST", "/query", { query: "{ __typename }", extensions })).body).toEqual({
    data: { __typename: "Query" },
  });
});

test.each([
  ['{"token": hunter22}', "unexpected text at position 10 (line 1, column 11)"],
  ['{\n  "token": "hunter22",\n}', "unexpected text at position 25 (line 3, column 1)"],
  ['{"token": "hunter22', "it ends too soon at position 19"],
  ['{"token": "hunter22"}}', "at position 21"],
])("the broken JSON %j is located, and not quoted", async (text, place) => {
  const { body } = await server.as().send("POST", "/api/validate-machine-user", text);
  expect(body.error).toContain(place);
  expect(body.error).not.toContain("hunter");
});

test.each(["", "\ufeff\r\n", "# nobody\n"])("the import file %j is called empty", async (htpasswd) => {
  const { body } = await server.admin.send("POST", `/api/tenants/${user.tenantId}/machine-users/import`, {
    htpasswd,
  });
  expect(body).toMatchObject({ status: 400, error: expect.stringContaining("the file is empty") });
});

test("names are the same in any case and normal form, for uniqueness, filters and requirements", async () => {
  const suffix = unique("");
  const { id: tenantId } = await server.admin.post("/api/tenants", { name: `École park${suffix}` });
  const member = await server.machineUser({ tenantId, name: "Ωδός" });
  await server.trigger(tenantId, { name: "Ärger" });
  for (const name of [`éCOLE park${suffix}`, `E\u0301cole par\u212A${suffix}`]) {
    expect((await server.admin.send("POST", "/api/tenants", { name })).status).toBe(409);
    expect((await server.admin.send("PATCH", `/api/tenants/${user.tenantId}`, { name })).status).toBe(409);
    expect((await server.admin.get(`/api/tenants?name=${name}`)).tenants).toMatchObject([{ id: tenantId }]);
    expect((await server.as(member.token).send("GET", `/api/forward-auth?tenant=${name}`)).status).toBe(200);
  }
  await expect(server.trigger(tenantId, { name: "äRGER" })).rejects.toThrow("ALREADY_EXISTS");
  expect(
    (await server.admin.get(`/api/tenants/${tenantId}/machine-users?name=ΩΔΌΣ`)).machineUsers,
  ).toHaveLength(1);
});

test.each(["99999999H", "99999999S"])("Health.Watch stays open under grpc-timeout %s", async (timeout) => {
  const session = http2.connect(server.url);
  const stream = session.request({
    ":method": "POST",
    ":path": "/grpc.health.v1.Health/Watch",
    "content-type": "application/grpc",
    "grpc-timeout": timeout,
  });
  await once(stream.end(Buffer.alloc(5)), "data");
  // The stream looks at its deadline every half second.
  expect(await Promise.race([once(stream, "trailers"), sleep(1200, "open")])).toBe("open");
  session.destroy();
});

test.each(["application/proto", "application/json"])(
  "Connect-Timeout-Ms ends a slow unary call in %s",
  async (type) => {
    // No password has this hash, and its cost keeps a check busy for far longer than the deadline.
    const { username } = await server.machineUser({ hashedKey: `$2b$11$${"a".repeat(53)}` });
    const call = (credentials, timeout) =>
      server
        .as(credentials)
        .send("POST", "/manager.v1.AuthService/CheckMachineAuth", type.endsWith("json") ? "{}" : "", {
          "content-type": type,
          "connect-timeout-ms": timeout,
        });
    expect(await call(basic(username, "a guess"), "10")).toMatchObject({
      status: 504,
      body: { code: "deadline_exceeded" },
    });
    expect((await call(user.token, "9999999999")).status).toBe(200);
  },
);
