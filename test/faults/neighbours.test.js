// One tenant's trouble must stay its own.
import pg from "pg";
import { expect, test } from "vitest";
import { query, WAITING_FOR_LOCK } from "../support/postgres.js";
import { startReceiver, triggerWithReceiver } from "../support/receiver.js";
import { atEnd, startServer } from "../support/servers.js";
import { until } from "../support/system.js";

const SETTINGS = { MANAGER_CALLBACK_ALLOW: "127.0.0.1", MANAGER_CALLBACK_TIMEOUT: "30s" };
const rateLimit = { requests: 1000, windowSeconds: 86_400 };
const identity = async (server, { token }) =>
  (await server.as(token).send("GET", "/api/machine/identity")).status;

test.concurrent("a tenant whose deletion takes long holds up no other's checks, usage, writes or callbacks", async ({
  expect,
}) => {
  const server = await startServer(SETTINGS);
  const url = server.env.DATABASE_URL;
  const unanswered = [];
  const doomed = await triggerWithReceiver(server, (response) => unanswered.push(response));
  const { tenantId } = doomed.user;
  const doomedCaller = await server.machineUser({ tenantId, rateLimit });
  await server.fire(doomed.trigger);
  await until(() => unanswered.length > 0);
  expect(await identity(server, doomedCaller)).toBe(200);
  const operator = server.as((await server.accessToken({ role: "admin", tenantId })).token);

  const deletion = new pg.Client(url).on("error", () => {});
  await deletion.connect();
  atEnd(() => deletion.end());
  await deletion.query(`begin; delete from tenants where id = '${tenantId}'`);
  // Each kind of shared work now gets an item that is locked.
  unanswered[0].writeHead(410).end();
  const stuck = [
    ...Array.from({ length: 5 }, () => identity(server, doomedCaller)),
    ...Array.from({ length: 20 }, (_, index) =>
      operator.send("POST", `/api/tenants/${tenantId}/machine-users`, { name: "n", username: `${index}` }),
    ),
    operator.send("POST", `/api/triggers/${doomed.trigger.id}/fire`),
  ];
  await until(async () => (await query(url, `select from ${WAITING_FOR_LOCK}`)).length > 0);

  const neighbour = await triggerWithReceiver(server);
  const caller = await server.machineUser({ rateLimit, password: "a password" });
  const { generatedToken: token } = await server.admin.post(`/api/machine-users/${caller.id}/credentials`);
  for (let count = 0; count < 20; count++) expect(await identity(server, { token })).toBe(200);
  await server.fire(neighbour.trigger);
  await expect.poll(async () => (await server.executions(neighbour.trigger))[0].status).toBe("succeeded");
  const usage = async () => (await server.admin.get(`/api/machine-users/${caller.id}/usage`)).usage;
  await expect.poll(async () => (await usage()).reduce((sum, { admitted }) => sum + admitted, 0)).toBe(20);
  expect(await server.metric('manager_task_failures_total{task="usage"}')).toBe(0);

  // If the deletion fails after all, the attempt that had to wait is still recorded, and only once.
  await deletion.query("rollback");
  await Promise.all(stuck);
  await expect
    .poll(async () => (await server.executions(doomed.trigger)).at(-1).deliveries[0].attempts)
    .toMatchObject([{ statusCode: 410 }]);
});

test.concurrent("beside 20 backends that hang, another tenant's backend still gets 32 calls at once", async () => {
  const server = await startServer(SETTINGS);
  const [hanging, user] = [await startReceiver(() => {}), await server.machineUser()];
  for (let count = 0; count < 20; count++) await server.backend(user, hanging.url);
  const trigger = await server.trigger(user.tenantId);
  for (let count = 0; count < 40; count++) await server.fire(trigger);
  await until(() => hanging.requests.length >= 512);

  const neighbour = await triggerWithReceiver(server, () => {});
  for (let count = 0; count < 32; count++) await server.fire(neighbour.trigger);
  await until(() => neighbour.receiver.requests.length === 32);
  expect(await server.metric('manager_delivery_attempts_total{result="retrying"}')).toBe(0);
});

test.concurrent("a report of more uses than proxies could have served is ignored", async () => {
  const server = await startServer();
  const { token } = await server.machineUser();
  const { receipt } = (await server.as(token).get("/api/machine/identity?forCache=true")).cacheTerms;
  const uses = [...Array(299).fill({ receipt, count: 2 ** 31 - 1 }), { receipt, count: 7 }];
  expect(await server.as().post("/manager.v1.AuthService/ReportUses", { uses })).toEqual({ ignored: 299 });
});
