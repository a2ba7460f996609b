import { createHmac, randomUUID } from "node:crypto";
import { createServer } from "node:http";
import { json } from "node:stream/consumers";
import pg from "pg";
import PgBoss from "pg-boss";
import { Agent } from "undici";
import { listenOnLoopback, until } from "../support/system.js";
import { drive, httpRequest } from "./load.js";
import { compare, percentile, report } from "./report.js";
import { inParallel } from "./setup.js";

const TOTAL = 10_000;
const BACKENDS = 100;

async function rateOf(work) {
  const start = performance.now();
  await work();
  return TOTAL / ((performance.now() - start) / 1000);
}

/** pg-boss as fast as it goes: bulk inserts, and two loops that fetch, post and complete with no pause. */
async function pgBossAlone(databaseUrl, origin) {
  const boss = await new PgBoss(databaseUrl).start();
  await boss.createQueue("posts");
  const agent = new Agent({ connections: 64 });
  const [id, time] = [randomUUID(), new Date()];
  const data = {
    executionId: id,
    triggerId: id,
    triggerName: "trigger-0123456789",
    runKey: "",
    tenantId: id,
    scheduledAt: time,
    payload: {},
  };

  async function post(job) {
    const body = JSON.stringify(job.data);
    const timestamp = String(Math.floor(Date.now() / 1000));
    const signature = createHmac("sha256", id).update(`${job.id}.${timestamp}.${body}`).digest("base64");
    const headers = {
      "content-type": "application/json",
      "webhook-id": job.id,
      "webhook-timestamp": timestamp,
      "webhook-signature": `v1,${signature}`,
    };
    await (await agent.request({ origin, path: "/", method: "POST", headers, body })).body.dump();
  }
  async function work() {
    const jobs = await boss.fetch("posts", { batchSize: 200 });
    if (jobs.length === 0) return;
    await Promise.all(jobs.map(post));
    await boss.complete(
      "posts",
      jobs.map((job) => job.id),
    );
    await work();
  }
  const batch = Array(BACKENDS).fill({
    name: "posts",
    data: { type: "trigger.fired", timestamp: time, data },
  });
  return {
    run: () =>
      rateOf(async () => {
        await inParallel(TOTAL / BACKENDS, 4, () => boss.insert(batch));
        await Promise.all([work(), work()]);
      }),
    stop: () => Promise.all([boss.stop({ graceful: false }), agent.close()]),
  };
}

export async function deliveries(stage) {
  const receiver = await stage.rival("bare");
  const server = await stage.manager({ MANAGER_CALLBACK_ALLOW: "127.0.0.1" });
  const user = await server.machineUser();
  await inParallel(BACKENDS, 4, () => server.backend(user, receiver));
  const trigger = await server.trigger(user.tenantId);
  const db = new pg.Client(server.env.DATABASE_URL);
  await db.connect();
  const isDone = async () =>
    (await db.query("select from deliveries where status = 'pending' limit 1")).rowCount === 0;
  const ours = () =>
    rateOf(async () => {
      await inParallel(TOTAL / BACKENDS, 4, () => server.fire(trigger));
      await until(isDone);
    });

  const theirs = await pgBossAlone(await stage.database(), receiver);
  await compare("10,000 deliveries / pg-boss alone", ours, theirs.run, 0.5, 5);
  const unsuccessful = await db.query("select from attempts where status_code is distinct from 200");
  await Promise.all([theirs.stop(), db.end()]);
  if (unsuccessful.rowCount > 0) throw new Error("Some attempts failed");
}

/** With one backend there is a whole API call for each delivery. */
export async function fires(stage) {
  const server = await stage.manager({ MANAGER_CALLBACK_ALLOW: "127.0.0.1" });
  const user = await server.machineUser();
  await server.backend(user, await stage.rival("bare"));
  const { id } = await server.trigger(user.tenantId);
  const request = httpRequest(
    `POST /api/triggers/${id}/fire`,
    `Authorization: Bearer ${server.adminToken}`,
    "{}",
  );
  const rate = await drive(
    { url: server.url, next: () => request, expected: /^HTTP\/1.1 200/, connections: 8 },
    15,
  );
  report("firing a trigger with one backend", `${Math.round(rate)}/s`);
}

export async function lag(stage) {
  const lags = [];
  const receiver = createServer(async (request, response) => {
    const arrivedAt = Date.now();
    lags.push(arrivedAt - Date.parse((await json(request)).data.scheduledAt));
    response.end();
  });
  const server = await stage.manager({ MANAGER_CALLBACK_ALLOW: "127.0.0.1" });
  const user = await server.machineUser();
  await server.backend(user, `http://127.0.0.1:${await listenOnLoopback(receiver)}/`);
  await server.trigger(user.tenantId, { cron: "* * * * * *" });
  await until(() => lags.length >= 40);
  receiver.close().closeAllConnections();
  const p95 = percentile(lags, 0.95);
  report(
    "first attempt after its due time, 40 ticks",
    `median ${percentile(lags, 0.5)} ms, 95th percentile ${p95} ms`,
    "1 s",
    p95 <= 1000,
  );
}
