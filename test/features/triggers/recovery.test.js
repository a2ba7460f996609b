import { describe, expect, test } from "vitest";
import { inSeconds, unique } from "../../support/api.js";
import { startReceiver, triggerWithReceiver } from "../../support/receiver.js";
import { shared as server, startServer } from "../../support/servers.js";
import { until } from "../../support/system.js";

const { admin } = server;
const deliveriesOf = async (query, at = server) =>
  (await at.admin.get(`/api/deliveries?${new URLSearchParams(query)}`)).deliveries;
const settled = (triggerId, at) =>
  until(async () => {
    const all = await deliveriesOf({ triggerId }, at);
    return all.every(({ status }) => status !== "pending") && all;
  });
const later = (response) => response.writeHead(503, { "retry-after": "3600" }).end();
const preview = async (body) => (await admin.send("POST", "/api/schedules/preview", body)).body;

test.each([
  ["0 2,14 * * *", "Europe/Berlin", "2027-03-27T20:00", "2027-03-28T01:00 2027-03-28T12:00"],
  ["0 2,14 * * *", "Europe/Berlin", "2027-10-30T20:00", "2027-10-31T00:00 2027-10-31T13:00"],
  ["0 0 1 * */1", "", "2027-01-01T00:00", "2027-02-01T00:00 2027-03-01T00:00"],
  ["0 0 1 * MON", "", "2027-01-01T00:00", "2027-01-04T00:00 2027-01-11T00:00"],
  ["5/15 * * * *", "", "2027-01-01T00:30", "2027-01-01T00:35 2027-01-01T00:50"],
  ["@daily", "Asia/Kathmandu", "2027-01-01T00:00", "2027-01-01T18:15 2027-01-02T18:15"],
  ["@HOURLY", "", "2027-01-01T00:00", "2027-01-01T01:00 2027-01-01T02:00"],
  ["0 12 29 2 *", "America/New_York", "2027-01-01T00:00", "2028-02-29T17:00 2032-02-29T17:00"],
])("%s in %s after %s", async (cron, timeZone, after, runs) => {
  expect(await preview({ cron, timeZone, after: `${after}:00Z`, count: 2 })).toEqual({
    runs: runs.split(" ").map((run) => `${run}:00Z`),
  });
});

test.each([
  [{ timeZone: "BST" }, "Europe/London"],
  [{ timeZone: "ist" }, "Asia/Kolkata"],
  [{ timeZone: "+02:00" }, "IANA"],
  [{ cron: "@reboot" }, "@daily"],
  [{ cron: "*/0 * * * *" }, "not valid"],
  [{ count: 101 }, "100 at most"],
])("a preview refuses %j", async (fields, cause) => {
  expect(await preview({ cron: "@daily", ...fields })).toMatchObject({
    status: 400,
    error: expect.stringContaining(cause),
  });
});

describe.concurrent("recovery", () => {
  test("after an outage, what failed is listed, logged and resent in one call", async () => {
    const own = await startServer({ MANAGER_CALLBACK_ALLOW: "127.0.0.1" });
    let status = 500;
    const { user, backend, trigger, receiver } = await triggerWithReceiver(
      own,
      (response) => response.writeHead(status).end(),
      { maxAttempts: 1 },
    );
    await own.backend(await own.machineUser({ tenantId: user.tenantId }), (await startReceiver()).url);
    await Promise.all([1, 2, 3].map((n) => own.fire(trigger, { payload: { n } })));
    await settled(trigger.id, own);
    const failed = await deliveriesOf({ status: "failed" }, own);
    expect(failed).toMatchObject(
      Array(3).fill({ backendId: backend.id, triggerName: trigger.name, attempts: [{ statusCode: 500 }] }),
    );
    expect(await deliveriesOf({ since: inSeconds(60) }, own)).toEqual([]);
    const missed = (await own.as(user.token).get("/api/machine/deliveries")).deliveries;
    expect(missed.map(({ payload }) => payload.n).sort()).toEqual([1, 2, 3]);
    const failingSince = async () => (await own.admin.get(`/api/backends/${backend.id}`)).failingSince;
    expect(failed.map(({ attempts }) => attempts[0].startedAt)).toContain(await failingSince());

    status = 200;
    expect(await own.admin.post("/api/deliveries/retry", { backendId: backend.id })).toEqual({ retried: 3 });
    expect((await settled(trigger.id, own)).map((each) => each.status)).toEqual(Array(6).fill("succeeded"));
    expect([receiver.requests.length, await failingSince()]).toEqual([6, undefined]);
    await until(() => own.stderr.includes("backend recovered"));
    expect(own.stderr.match(/HTTP \d+","msg":"[^"]+/g).map((line) => line.replace('","msg":"', " "))).toEqual(
      [
        "HTTP 500 backend is failing",
        ...Array(3).fill("HTTP 500 delivery failed"),
        "HTTP 200 backend recovered",
      ],
    );
  });

  test("a cancelled delivery stays ended, even with an attempt under way, until it is asked for", async () => {
    const held = [];
    const { trigger } = await triggerWithReceiver(server, (response) => held.push(response));
    const [{ id }] = (await server.fire(trigger)).deliveries;
    await until(() => held[0]);
    for (const action of ["cancel", "retry"]) {
      for (const filters of [{ backendId: "" }, { backendId: null, since: null }, { tenant_id: " " }])
        expect((await admin.send("POST", `/api/deliveries/${action}`, filters)).status).toBe(400);
    }
    expect((await admin.send("POST", "/api/deliveries/cancel", { id: null })).body.error).toMatch(
      "No filter",
    );
    expect(
      (await admin.graphql("mutation { cancelDeliveries(id: null) { cancelled } }")).errors[0].message,
    ).toMatch("No filter");
    expect(await admin.post("/api/deliveries/cancel", { id })).toEqual({ cancelled: 1 });
    held[0].writeHead(500).end();
    await until(async () => (await deliveriesOf({ triggerId: trigger.id }))[0].attempts.length);
    expect(await deliveriesOf({ triggerId: trigger.id })).toMatchObject([
      { status: "failed", cancelled: true },
    ]);
    expect(await admin.post("/api/deliveries/retry", { triggerId: trigger.id })).toEqual({ retried: 0 });
    expect(
      await admin.post("/api/deliveries/retry", { triggerId: trigger.id, includeCancelled: true }),
    ).toEqual({ retried: 1 });
  });

  test("a delivery that has succeeded stays so when a retry fails", async () => {
    const { trigger, receiver } = await triggerWithReceiver(server, (response, number) =>
      response.writeHead(number === 1 ? 200 : 500).end(),
    );
    await server.fire(trigger);
    await admin.post(`/api/deliveries/${(await settled(trigger.id))[0].id}/retry`);
    expect(await settled(trigger.id)).toMatchObject([
      { status: "succeeded", attempts: [{ statusCode: 200 }, { statusCode: 500 }] },
    ]);
    expect(receiver.requests).toHaveLength(2);
  });

  test("skipIfPending leaves out only the backend that is behind with this trigger", async () => {
    const { trigger, user, backend } = await triggerWithReceiver(server, later, { skipIfPending: true });
    await server.fire(await server.trigger(user.tenantId));
    const together = await Promise.all([1, 2, 3, 4].map(() => server.fire(trigger)));
    expect(together.map(({ status }) => status).sort()).toEqual(["pending", "skipped", "skipped", "skipped"]);
    const healthy = await server.backend(user, (await startReceiver()).url);
    expect((await server.fire(trigger)).deliveries).toMatchObject([{ backendId: healthy.id }]);
    await admin.post("/api/deliveries/cancel", { triggerId: trigger.id });
    expect((await server.fire(trigger)).deliveries[0].backendId).toBe(backend.id);
  });

  test("a backend that deregisters and registers again is still its trigger's target", async () => {
    const { user, backend, receiver } = await triggerWithReceiver(server);
    const trigger = await server.trigger(user.tenantId, { backendIds: [backend.id] });
    await server.as(user.token).delete(`/api/machine/backends/${backend.id}`);
    expect((await server.fire(trigger)).status).toBe("skipped");
    await admin.patch(`/api/triggers/${trigger.id}`, { backendIds: [backend.id] });
    await server.backend(await server.machineUser({ tenantId: user.tenantId }), receiver.url, backend.name);
    await server.backend(user, receiver.url, backend.name);
    expect((await server.fire(trigger)).deliveries).toMatchObject([{ backendId: backend.id }]);
  });

  test("a callback token is sent, never shown, and does not follow a move to another origin", async () => {
    const callbackToken = unique("gateway");
    const [first, second] = [
      await startReceiver((response) => response.end(`Saw ${callbackToken}`)),
      await startReceiver(),
    ];
    const user = await server.machineUser();
    const register = (fields) =>
      server
        .as(user.token)
        .post("/api/machine/register-backend", { name: "b", callbackUrl: first.url, ...fields });
    await expect(register({ callbackToken: "a\r\nb: c" })).rejects.toThrow("printable ASCII");
    const { id } = await register({ callbackToken });
    const trigger = await server.trigger(user.tenantId);
    const shown = [
      await register(),
      await admin.get(`/api/backends/${id}`),
      await server.fire(trigger),
      await settled(trigger.id),
    ];
    expect(first.requests[0].headers.authorization).toBe(`Bearer ${callbackToken}`);
    expect(JSON.stringify(shown)).not.toContain(callbackToken);

    expect((await admin.patch(`/api/backends/${id}`, { callbackUrl: second.url })).hasCallbackToken).toBe(
      false,
    );
    await server.fire(trigger);
    expect((await until(() => second.requests[0])).headers.authorization).toBeUndefined();
  });
});
