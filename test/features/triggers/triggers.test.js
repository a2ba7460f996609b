import { expect, test } from "vitest";
import { startReceiver, triggerWithReceiver } from "../../support/receiver.js";
import { shared as server, startServer } from "../../support/servers.js";

const { admin } = server;

test.each([
  [{ timeZone: "Europe/Pariss" }, /IANA/],
  [{ cron: "0 0 31 4 *" }, /never fires/],
  [{ cron: "0 0 31 4 *", enabled: false }, /never fires/],
  [{ cron: "* * * *" }, /five fields/],
  [{ cron: "0 0 0 1 1 * 2099" }, /five fields/],
  [{ cron: "61 * * * *" }, /minute/],
  [{ cron: "0 12 * * ? *" }, /AWS/],
  [{ cron: "0 10 ? * 2 *" }, /AWS/],
  [{ backendIds: ["00000000-0000-0000-0000-000000000000"] }, /no backend/],
  [{ backendIds: [""] }, /UUIDs/],
  [{ payload: { id: 2 ** 60 } }, /as a string/],
  [{ payload: JSON.parse(`${"[".repeat(31)}${"]".repeat(31)}`) }, /30 deep/],
  [{ payload: JSON.parse('{"__proto__": 1}') }, /__proto__/],
])("creating a trigger refuses %j", async (fields, cause) => {
  const { body } = await admin.send("POST", `/api/tenants/${(await server.tenant()).id}/triggers`, {
    name: "t",
    ...fields,
  });
  expect(body).toMatchObject({ status: 400, error: expect.stringMatching(cause) });
});

test("nextRunAt follows the schedule, the zone and the switch", async () => {
  const trigger = await server.trigger((await server.tenant()).id, { cron: "0 9 1 1 *", payload: { a: 1 } });
  const patch = (changes) => admin.patch(`/api/triggers/${trigger.id}`, changes);
  expect(trigger).toMatchObject({
    timeZone: "UTC",
    enabled: true,
    backendIds: [],
    nextRunAt: expect.stringMatching(/-01-01T09:00:00Z$/),
  });
  expect(await patch({ description: "d" })).toEqual({ ...trigger, description: "d" });
  expect((await patch({ timeZone: "Asia/Tokyo" })).nextRunAt).toMatch(/-01-01T00:00:00Z$/);
  expect((await patch({ enabled: false })).nextRunAt).toBeUndefined();
  expect((await admin.send("POST", `/api/triggers/${trigger.id}/fire`)).status).toBe(409);
  expect((await patch({ enabled: true })).nextRunAt).toBeDefined();
  const cleared = await patch({ cron: null, payload: null });
  expect([cleared.cron, cleared.nextRunAt, cleared.payload]).toEqual([undefined, undefined, {}]);
});

test("a schedule fires once a tick", async () => {
  const { receiver, trigger } = await triggerWithReceiver(server, undefined, { cron: "* * * * * *" });
  await expect.poll(() => receiver.requests.length).toBeGreaterThanOrEqual(3);
  await admin.patch(`/api/triggers/${trigger.id}`, { enabled: false });
  const ticks = (await server.executions(trigger)).map(({ scheduledAt }) => scheduledAt);
  expect(new Set(ticks).size).toBe(ticks.length);
  expect(ticks.at(-1)).toBe(trigger.nextRunAt);
});

test("a trigger goes to the enabled backends of enabled machine users in its tenant, or to those that it names", async () => {
  const { user, backend, receiver, trigger } = await triggerWithReceiver(server);
  const { tenantId } = user;
  const [second, disabled] = [
    await server.backend(user, receiver.url),
    await server.backend(user, receiver.url),
  ];
  await admin.patch(`/api/backends/${disabled.id}`, { enabled: false });
  const idle = await server.machineUser({ tenantId });
  await server.backend(idle, receiver.url);
  await admin.patch(`/api/machine-users/${idle.id}`, { enabled: false });
  const foreign = await server.backend(await server.machineUser(), receiver.url);
  const targetsOf = async (which) => (await server.fire(which)).deliveries.map(({ backendId }) => backendId);

  expect(await targetsOf(trigger)).toEqual([backend.id, second.id]);
  await expect(server.trigger(tenantId, { backendIds: [foreign.id] })).rejects.toThrow("no backend");
  const narrow = await server.trigger(tenantId, { backendIds: [second.id, disabled.id] });
  expect(await targetsOf(narrow)).toEqual([second.id]);
  for (const { id } of [second, disabled]) await admin.delete(`/api/backends/${id}`);
  expect(await server.fire(narrow)).toMatchObject({ status: "skipped", deliveries: [] });
});

test("an idempotency key fires once, and is refused with another payload", async () => {
  const { trigger } = await triggerWithReceiver(server);
  const fire = (payload) =>
    admin.send("POST", `/api/triggers/${trigger.id}/fire`, { idempotencyKey: "once", payload });
  const replies = await Promise.all(
    Array.from({ length: 10 }, (_, index) => fire(index % 2 ? { a: 1, b: 2 } : { b: 2, a: 1 })),
  );
  expect((await fire({ a: 2 })).status).toBe(409);
  const executions = await server.executions(trigger);
  expect(executions).toHaveLength(1);
  expect(new Set(replies.map(({ body }) => body.id))).toEqual(new Set([executions[0].id]));
});

test("downtime across several ticks is followed by one catch-up run", async () => {
  const first = await startServer();
  const trigger = await first.trigger((await first.tenant()).id, { cron: "* * * * * *" });
  await first.stop();
  const stoppedAt = Date.now();
  await expect.poll(() => Date.now() - stoppedAt).toBeGreaterThan(4000);
  const restartedAt = Date.now();
  const second = await startServer(first.env);
  const late = async () =>
    (await second.executions(trigger)).filter(({ createdAt }) => Date.parse(createdAt) > restartedAt);
  await expect.poll(async () => (await late()).length).toBeGreaterThanOrEqual(2);
  expect((await late()).filter(({ scheduledAt }) => Date.parse(scheduledAt) < restartedAt)).toHaveLength(1);
});

test("retention prunes finished executions and old audit events, but never a pending delivery", async () => {
  const own = await startServer({
    MANAGER_HISTORY_RETENTION: "1s",
    MANAGER_AUDIT_RETENTION: "1s",
    MANAGER_CALLBACK_ALLOW: "127.0.0.1",
    MANAGER_RETRY_SCHEDULE: "1h",
  });
  const failing = await triggerWithReceiver(own, (response) => response.writeHead(500).end());
  await own.fire(failing.trigger);
  const healthy = await triggerWithReceiver(own);
  await own.fire(healthy.trigger);
  await expect.poll(() => own.executions(healthy.trigger)).toEqual([]);
  await expect.poll(() => own.admin.get("/api/audit-events")).toEqual({ auditEvents: [] });
  expect(await own.executions(failing.trigger)).toMatchObject([{ status: "pending" }]);
  expect(own.stderr).not.toContain('"error"');
});

test("names are judged when they are dialled, and literals again", async () => {
  const NODE_OPTIONS = `--import=${new URL("../../support/loopback-names.js", import.meta.url)}`;
  const { port, url, requests } = await startReceiver();
  const open = await startServer({ MANAGER_CALLBACK_ALLOW: "127.0.0.1" });
  const user = await open.machineUser();
  for (const each of [url, `http://private.test:${port}/`, `http://allowed.test:${port}/allowed`])
    await open.backend(user, each);
  await open.stop();

  const strict = await startServer({ ...open.env, NODE_OPTIONS, MANAGER_CALLBACK_ALLOW: "allowed.test" });
  const trigger = await strict.trigger(user.tenantId);
  await strict.fire(trigger);
  const refused = { error: expect.stringContaining("MANAGER_CALLBACK_ALLOW") };
  await expect
    .poll(async () => (await strict.executions(trigger))[0].deliveries.map(({ attempts }) => attempts[0]))
    .toMatchObject([refused, refused, { statusCode: 200 }]);
  expect(requests.map(({ path }) => path)).toEqual(["/allowed"]);
});
