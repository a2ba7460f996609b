import { expect, test } from "vitest";
import { inSeconds } from "../../support/api.js";
import { startReceiver } from "../../support/receiver.js";
import { shared as server } from "../../support/servers.js";

const events = async (query) => (await server.admin.get(`/api/audit-events?${query}`)).auditEvents;

test("every change is logged, outlives its tenant, and holds no secret", async () => {
  const { admin } = server;
  const user = await server.machineUser({ username: "audited" });
  const { tenantId, id } = user;
  const machine = server.as(user.token);
  const { url } = await startReceiver();

  await admin.patch(`/api/tenants/${tenantId}`, { name: tenantId });
  await admin.patch(`/api/machine-users/${id}`, { name: "n", expiresAt: inSeconds(600) });
  await admin.post(`/api/tenants/${tenantId}/machine-users/import`, {
    htpasswd: `${id}:$2b$04$${"a".repeat(53)}`,
  });
  const { credential } = await admin.post(`/api/machine-users/${id}/credentials`, { hashedKey: "hunter22" });
  await admin.delete(`/api/credentials/${credential.id}`);
  await admin.post(`/api/machine-users/${id}/rotate`, { graceSeconds: 600 });
  await admin.delete(
    `/api/personal-access-tokens/${(await server.accessToken({ role: "viewer", tenantId })).id}`,
  );
  const backend = await server.backend(user, url, "b");
  await server.backend(user, url, "b");
  await server.backend(user, `${url}?key=hunter22`, "b");
  await machine.post(`/api/machine/backends/${backend.id}/rotate-secret`);
  const trigger = await server.trigger(tenantId, { payload: "hunter22" });
  await admin.patch(`/api/triggers/${trigger.id}`, { runKey: "k" });
  await admin.post(`/api/deliveries/${(await server.fire(trigger)).deliveries[0].id}/retry`);
  await admin.delete(`/api/triggers/${trigger.id}`);
  await admin.patch(`/api/backends/${backend.id}`, { enabled: false });
  await machine.delete(`/api/machine/backends/${backend.id}`);
  expect(
    (await admin.send("POST", `/api/tenants/${tenantId}/machine-users`, { name: "n", username: "audited" }))
      .status,
  ).toBe(409);
  await admin.delete(`/api/machine-users/${id}`);
  await admin.delete(`/api/tenants/${tenantId}?force=true`);

  const log = (await events(`tenantId=${tenantId}`)).reverse();
  expect(log.map(({ action }) => action)).toEqual(
    `tenant.create machine_user.create tenant.update machine_user.update machine_user.import credential.create
    credential.delete machine_user.rotate personal_access_token.create personal_access_token.delete backend.create
    backend.update backend.rotate_secret trigger.create trigger.update trigger.fire delivery.retry trigger.delete
    backend.update backend.delete machine_user.delete tenant.delete`.split(/\s+/),
  );
  expect(log[3]).toMatchObject({
    actorType: "personal_access_token",
    actorName: "bootstrap",
    resourceType: "machine_user",
    resourceId: id,
    resourceName: "audited",
    fields: ["name", "expiresAt"],
  });
  expect(log[10]).toMatchObject({ actorType: "machine_user", actorId: id, actorName: "audited" });
  expect(JSON.stringify(log)).not.toMatch(/hunter22|muser_|pfy_|whsec_|\$2b/);

  expect(await events(`actorId=${id}`)).toHaveLength(4);
  expect(await events(`resourceId=${backend.id}&action=backend.update`)).toHaveLength(2);
  expect(await events(`tenantId=${tenantId}&resourceType=credential`)).toHaveLength(2);
  const [since, until] = [log[3].createdAt, log[6].createdAt];
  expect(await events(`tenantId=${tenantId}&since=${since}&until=${until}`)).toEqual(
    log.slice(3, 6).reverse(),
  );
});
