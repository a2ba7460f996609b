import { Webhook } from "standardwebhooks";
import { expect, test } from "vitest";
import { startReceiver, triggerWithReceiver } from "../../support/receiver.js";
import { shared as server, startServer } from "../../support/servers.js";
import { until } from "../../support/system.js";

const secretOf = async ({ user, backend }) =>
  (await server.as(user.token).get(`/api/machine/backends/${backend.id}/signing-secret`)).secret;
const verify = (secret, { body, headers }) => new Webhook(secret).verify(body, headers);

const settled = ({ id }) =>
  until(async () => {
    const execution = await server.admin.get(`/api/executions/${id}`);
    return execution.status !== "pending" && execution;
  });

/** Fires, and returns the first delivery when all have ended. */
const deliver = async ({ trigger }) => (await settled(await server.fire(trigger))).deliveries[0];

test("a callback has the documented body, and standardwebhooks verifies it", async () => {
  const world = await triggerWithReceiver(server, (response) => response.writeHead(202).end("thanks"), {
    runKey: "nightly",
    payload: "unused",
  });
  const payload = { text: "é😀\0", list: [1.5, null, false], nested: {} };
  const execution = await settled(await server.fire(world.trigger, { payload }));
  const [request] = world.receiver.requests;
  const { id: triggerId, name: triggerName, tenantId } = world.trigger;
  expect(verify(await secretOf(world), request)).toEqual({
    type: "trigger.fired",
    timestamp: execution.createdAt,
    data: {
      executionId: execution.id,
      triggerId,
      triggerName,
      runKey: "nightly",
      tenantId,
      scheduledAt: execution.scheduledAt,
      payload,
    },
  });
  expect(execution).toMatchObject({ status: "succeeded", source: "manual", payload });
  expect(execution.deliveries).toMatchObject([
    {
      id: request.headers["webhook-id"],
      attempts: [{ number: 1, statusCode: 202, responseBody: "thanks", durationMs: expect.any(Number) }],
    },
  ]);
});

test("500 then 200: Retry-After is heeded, and the id stays while the timestamp and signature change", async () => {
  const world = await triggerWithReceiver(server, (response, count) =>
    response.writeHead(count === 1 ? 500 : 200, { "retry-after": "2" }).end(),
  );
  expect((await deliver(world)).attempts.map(({ statusCode }) => statusCode)).toEqual([500, 200]);
  const [first, second] = world.receiver.requests;
  expect(second.at - first.at).toBeGreaterThanOrEqual(2000);
  expect([second.body, second.headers["webhook-id"]]).toEqual([first.body, first.headers["webhook-id"]]);
  for (const name of ["webhook-timestamp", "webhook-signature"])
    expect(second.headers[name]).not.toBe(first.headers[name]);
  expect(verify(await secretOf(world), second).type).toBe("trigger.fired");
});

test("a delivery fails when the schedule is spent, and a manual retry makes one more attempt", async () => {
  const world = await triggerWithReceiver(server, (response, count) =>
    response.writeHead(count <= 3 ? 503 : 200).end(),
  );
  const execution = await settled(await server.fire(world.trigger));
  const [delivery] = execution.deliveries;
  expect([execution.status, delivery.attempts.length, delivery.nextAttemptAt]).toEqual([
    "failed",
    3,
    undefined,
  ]);
  expect(await server.admin.post(`/api/deliveries/${delivery.id}/retry`)).toMatchObject({
    id: delivery.id,
    status: "pending",
  });
  expect((await settled(execution)).status).toBe("succeeded");
  expect(world.receiver.requests.map(({ headers }) => headers["webhook-id"])).toEqual(
    Array(4).fill(delivery.id),
  );
});

test("410 disables a backend until it registers again", async () => {
  const world = await triggerWithReceiver(server, (response, count) =>
    response.writeHead(count === 1 ? 410 : 200).end(),
  );
  const delivery = await deliver(world);
  expect(delivery).toMatchObject({ status: "failed", attempts: [{ statusCode: 410 }] });
  expect(await server.admin.get(`/api/backends/${world.backend.id}`)).toMatchObject({
    enabled: false,
    disabledReason: "gone",
  });
  expect((await server.fire(world.trigger)).deliveries).toEqual([]);
  expect((await server.admin.send("POST", `/api/deliveries/${delivery.id}/retry`)).status).toBe(409);
  await server.backend(world.user, world.receiver.url, world.backend.name);
  expect((await deliver(world)).status).toBe("succeeded");
});

test("a redirect is a failure, and is not followed", async () => {
  const target = await startReceiver();
  const world = await triggerWithReceiver(server, (response) =>
    response.writeHead(307, { location: target.url }).end(),
  );
  expect(await deliver(world)).toMatchObject({
    status: "failed",
    attempts: Array(3).fill({ statusCode: 307 }),
  });
  expect(target.requests).toEqual([]);
});

function streamForEver(response) {
  response.write("x".repeat(5000), (error) => error || setTimeout(streamForEver, 1, response));
}

test.concurrent.each([
  ["hangs", () => {}, { error: "Timed out after 3000 ms" }],
  [
    "hangs after its headers",
    (response) => response.writeHead(200).write("partial"),
    { statusCode: 200, responseBody: "partial" },
  ],
  ["streams for ever", streamForEver, { statusCode: 200, responseBody: "x".repeat(1024) }],
  [
    "replies with NUL bytes",
    (response) => response.end(Buffer.from([97, 0, 255])),
    { statusCode: 200, responseBody: "a\ufffd\ufffd" },
  ],
  ["drops the connection", (response) => response.destroy(), { error: expect.stringContaining("closed") }],
  [
    "does not speak HTTP",
    (response) => response.socket.end("\0\0junk"),
    { error: expect.stringContaining("HTTP") },
  ],
])("a receiver that %s gets a recorded result", async (_, respond, attempt) => {
  const { trigger } = await triggerWithReceiver(server, respond);
  await server.fire(trigger);
  expect(
    await until(async () => (await server.executions(trigger))[0].deliveries[0].attempts[0]),
  ).toMatchObject(attempt);
  await server.admin.delete(`/api/triggers/${trigger.id}`);
});

test("a retry goes nowhere once the machine user is deleted, and the history stays", async () => {
  const world = await triggerWithReceiver(server, (response) =>
    response.writeHead(503, { "retry-after": "6" }).end(),
  );
  const execution = await server.fire(world.trigger);
  await until(() => world.receiver.requests.length);
  await server.admin.delete(`/api/machine-users/${world.user.id}`);
  expect((await settled(execution)).deliveries).toMatchObject([
    { status: "failed", attempts: [{ statusCode: 503 }, { error: expect.stringContaining("Not sent") }] },
  ]);
  expect(world.receiver.requests).toHaveLength(1);
});

test("a rotated secret overlaps with the one before, for as long as asked", async () => {
  const world = await triggerWithReceiver(server);
  const rotate = async (body) =>
    (await server.as(world.user.token).post(`/api/machine/backends/${world.backend.id}/rotate-secret`, body))
      .secret;
  const [first, second] = [await secretOf(world), await rotate()];
  await deliver(world);
  for (const secret of [first, second])
    expect(verify(secret, world.receiver.requests[0]).type).toBe("trigger.fired");

  const third = await rotate({ graceSeconds: 0 });
  await deliver(world);
  expect(verify(third, world.receiver.requests[1]).type).toBe("trigger.fired");
  expect(() => verify(second, world.receiver.requests[1])).toThrow("No matching signature");
});

test("a hung backend's backlog holds up no other, and is all delivered in the end", async () => {
  const own = await startServer({ MANAGER_CALLBACK_ALLOW: "127.0.0.1", MANAGER_CALLBACK_TIMEOUT: "30s" });
  let held = [];
  const {
    user,
    trigger,
    receiver: hung,
  } = await triggerWithReceiver(own, (response) => (held ? held.push(response) : response.end()));
  const healthy = await startReceiver();
  await own.backend(user, healthy.url);
  for (let count = 0; count < 150; count++) await own.fire(trigger);

  await expect.poll(() => healthy.requests.length).toBe(150);
  expect(hung.requests).toHaveLength(32);

  for (const response of held) response.end();
  held = undefined;
  await until(async () => (await own.executions(trigger)).every(({ status }) => status === "succeeded"));
  expect(await own.executions(trigger)).toHaveLength(150);
  expect(hung.requests).toHaveLength(150);
});
