import { beforeAll, expect, test } from "vitest";
import { rawRequest } from "../support/protocols.js";
import { shared as server } from "../support/servers.js";

let user;
let tenant;
beforeAll(async () => {
  tenant = await server.tenant();
  user = await server.machineUser({ tenantId: tenant.id, username: "süd 100%", scopes: ["read", "write"] });
});

const ask = (suffix, headers) =>
  server.as(user.token).send("GET", `/api/forward-auth${suffix}`, undefined, headers);

test("names the caller in headers, on any method and path", async () => {
  for (const method of ["GET", "HEAD", "POST", "DELETE", "OPTIONS"]) {
    const { status, headers } = await server
      .as(user.token)
      .send(method, "/api/forward-auth/orders/7%zz", undefined, { "x-tenant-id": "forged" });
    expect(status).toBe(200);
    expect(Object.fromEntries(headers)).toMatchObject({
      "x-tenant-id": tenant.id,
      "x-machine-user-id": user.id,
      "x-machine-username": "s%C3%BCd 100%25",
    });
  }
});

test("admits a caller who meets the requirements", async () => {
  for (const query of [
    `tenant=${tenant.id}`,
    `tenant=${tenant.name.toUpperCase()}`,
    "scope=read&scope=write",
    "scope=read,write&page=2",
  ]) {
    expect((await ask(`?${query}`)).status).toBe(200);
  }
});

test("nothing that the client adds weakens a requirement", async () => {
  for (const suffix of [
    "?tenant=default",
    "?tenant=",
    "?scope=",
    "?scope=admin",
    "?scope=read+admin",
    "?scope=admin&scope=read",
    "?scope=read&scope=admin",
    "/orders?scope=read?scope=admin",
    `?tenant=default&tenant=${tenant.id}`,
    `?${"scope=read&".repeat(200)}scope=admin`,
    "?scope=%00",
  ]) {
    const { status, headers } = await ask(suffix, {
      "x-forwarded-uri": "/?scope=read",
      "x-original-uri": "/?scope=read",
    });
    expect([suffix, status, headers.get("x-tenant-id")]).toEqual([suffix, 403, null]);
  }
});

test("a tenant cannot pass for another by taking its id as a name", async () => {
  const impostor = await server.machineUser();
  await server.admin.patch(`/api/tenants/${impostor.tenantId}`, { name: tenant.id });
  expect((await server.as(impostor.token).send("GET", `/api/forward-auth?tenant=${tenant.id}`)).status).toBe(
    403,
  );
});

test("a scope that is taken away stops counting at once", async () => {
  const { id, token } = await server.machineUser({ scopes: ["read"] });
  const status = async () => (await server.as(token).send("GET", "/api/forward-auth?scope=read")).status;
  expect(await status()).toBe(200);
  await server.admin.patch(`/api/machine-users/${id}`, { scopes: [] });
  expect(await status()).toBe(403);
});

test("refuses with 401 or 403 alone", async () => {
  const statusFor = async (credentials) =>
    (await server.as(credentials).send("GET", "/api/forward-auth")).status;
  expect([await statusFor(), await statusFor("Basic !!!"), await statusFor(server.adminToken)]).toEqual([
    401, 401, 403,
  ]);
});

test("a Content-Length with no body behind it is answered at once, and the connection is not reused", async () => {
  const head = `POST /api/forward-auth HTTP/1.1\r\nHost: x\r\nAuthorization: Bearer ${user.token}\r\nContent-Length: 999999\r\n\r\n`;
  expect(await rawRequest(server.url, head)).toMatchObject({
    status: 200,
    head: expect.stringMatching(/connection: close/i),
  });
});
