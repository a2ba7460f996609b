import { expect, test } from "vitest";
import { unique } from "../../support/api.js";
import { triggerWithReceiver } from "../../support/receiver.js";
import { shared as server } from "../../support/servers.js";

const { admin } = server;

test("a tenant is created, found by name, renamed and deleted", async () => {
  const name = unique("Acme");
  const { status, body: tenant } = await admin.send("POST", "/api/tenants", { name });
  expect([status, tenant]).toEqual([201, { id: expect.any(String), name, createdAt: expect.any(String) }]);
  expect(await admin.get(`/api/tenants?name=${name.toLowerCase()}`)).toEqual({ tenants: [tenant] });
  expect(await admin.get(`/api/tenants/${tenant.id.toUpperCase()}`)).toEqual(tenant);
  expect(await admin.patch(`/api/tenants/${tenant.id}`, {})).toEqual(tenant);
  expect(await admin.patch(`/api/tenants/${tenant.id}`, { name: `${name}!` })).toEqual({
    ...tenant,
    name: `${name}!`,
  });
  await admin.delete(`/api/tenants/${tenant.id}`);
  expect((await admin.send("GET", `/api/tenants/${tenant.id}`)).status).toBe(404);
});

test("of 50 parallel creates, half in conflict, each name is created and audited once", async () => {
  const names = Array.from({ length: 25 }, () => unique("race"));
  const replies = await Promise.all(
    [...names, ...names.map((name) => name.toUpperCase())].map((name) =>
      admin.send("POST", "/api/tenants", { name }),
    ),
  );
  const created = replies.filter(({ status }) => status === 201);
  expect(created).toHaveLength(25);
  expect(replies.filter(({ body }) => body.code === "ALREADY_EXISTS")).toHaveLength(25);
  for (const { body } of created) {
    expect(await admin.get(`/api/tenants/${body.id}`)).toEqual(body);
    expect((await admin.get(`/api/audit-events?resourceId=${body.id}`)).auditEvents).toHaveLength(1);
  }
});

test("a tenant that is not empty needs force, and then everything in it ends", async () => {
  const { user, backend, trigger } = await triggerWithReceiver(server);
  const { token } = await server.accessToken({ role: "viewer", tenantId: user.tenantId });
  await server.as(token).get("/api/tenants");
  const path = `/api/tenants/${user.tenantId}`;
  expect((await admin.send("DELETE", path)).body).toMatchObject({
    status: 409,
    error: expect.stringContaining("force"),
  });
  expect(await server.check(user.token)).toBe(200);

  await admin.delete(`${path}?force=true`);
  for (const gone of [`machine-users/${user.id}`, `backends/${backend.id}`, `triggers/${trigger.id}`]) {
    expect((await admin.send("GET", `/api/${gone}`)).status).toBe(404);
  }
  expect((await server.as(token).send("GET", "/api/tenants")).status).toBe(401);
});
