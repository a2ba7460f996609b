import { createHmac, randomUUID } from "node:crypto";
import { createServer } from "node:http";
import { json } from "node:stream/consumers";
import pg from "pg";
import PgBoss from "pg-boss";
import { Agent } from "undici";
import { listenOnLoopback, until } from "../support/system.js";
import { drive, httpRequest } from "./load.js";
import { compare, percentile, report } from "./report.js";
import { inParallel, installPeers } from "./setup.js";

const TOTAL = 10_000;
const BACKENDS = 100;

async function rateOf(work) {
  const start = performance.now();
  await work();
  return TOTAL / ((performance.now() - start) / 1000);
}

/** What a peer queues, and how it signs and posts it. */
function callbacksTo(origin) {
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
  return { agent, post, callback: { type: "trigger.fired", timestamp: time, data } };
}

/** graphile-worker with the batching that its guide to performance advises. */
async function graphileAlone(connectionString, origin) {
  await installPeers();
  const { run, Logger } = await import("graphile-worker");
  const { agent, post, callback } = callbacksTo(origin);
  const pgPool = new pg.Pool({ connectionString })
    .on("error", () => {})
    .on("connect", (client) => client.on("error", () => {}));
  const runner = await run({
    pgPool,
    logger: new Logger(() => () => {}),
    noHandleSignals: true,
    crontab: "",
    taskList: { post: (data, { job }) => post({ id: job.id, data }) },
    preset: {
      worker: {
        concurrentJobs: 64,
        localQueue: { size: 500 },
        completeJobBatchDelay: 0,
        failJobBatchDelay: 0,
      },
    },
  });
  const add = `select count(*) from graphile_worker.add_jobs(array(
    select ('post', $1, null, null, null, null, null, null)::graphile_worker.job_spec from generate_series(1, ${BACKENDS})))`;
  return {
    run: () =>
      rateOf(async () => {
        await inParallel(TOTAL / BACKENDS, 4, () => pgPool.query(add, [callback]));
        await until(
          async () =>
            (await pgPool.query("select from graphile_worker._private_jobs limit 1")).rowCount === 0,
        );
      }),
    stop: () => runner.stop().then(() => Promise.all([pgPool.end(), agent.close()])),
  };
}

/** pg-boss as fast as it goes: bulk inserts, and two loops that fetch, post and complete with no pause. */
async function pgBossAlone(databaseUrl, origin) {
  const boss = await new PgBoss(databaseUrl).start();
  await boss.createQueue("posts");
  const { agent, post, callback } = callbacksTo(origin);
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
    data: callback,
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

/** A server with a trigger for 100 backends. `run` fires it until there have been 10,000 deliveries. */
export async function fanOut(stage, main) {
  const receiver = await stage.rival("bare");
  const server = await stage.manager({ MANAGER_CALLBACK_ALLOW: "127.0.0.1" }, main);
  const user = await server.machineUser();
  await inParallel(BACKENDS, 4, () => server.backend(user, receiver));
  const trigger = await server.trigger(user.tenantId);
  const db = new pg.Client(server.env.DATABASE_URL).on("error", () => {});
  await db.connect();
  await db.query("set enable_seqscan = off; set enable_bitmapscan = off");
  const pending = "select from deliveries where status = 'pending' order by backend_id limit 1";
  const drained = () => until(async () => (await db.query(pending)).rowCount === 0, 900_000);
  const run = () => rateOf(() => inParallel(TOTAL / BACKENDS, 4, () => server.fire(trigger)).then(drained));
  async function end() {
    const unsuccessful = await db.query("select from attempts where status_code is distinct from 200");
    await db.end();
    if (unsuccessful.rowCount > 0) throw new Error("Some attempts failed");
  }
  return { receiver, server, user, trigger, db, drained, run, end };
}

export async function deliveries(stage) {
  const ours = await fanOut(stage);
  for (const [name, start, target] of [
    ["pg-boss", pgBossAlone, 1],
    ["graphile-worker", graphileAlone],
  ]) {
    const theirs = await start(await stage.database(), ours.receiver);
    await compare(`10,000 deliveries / ${name} alone`, ours.run, theirs.run, target, 5);
    await theirs.stop();
  }
  await ours.end();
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
  const fireFor = (seconds) =>
    drive({ url: server.url, next: () => request, expected: /^HTTP\/1.1 200/, connections: 8 }, seconds);
  await fireFor(5);
  const rate = await fireFor(15);
  report("firing a trigger with one backend", `${Math.round(rate)}/s`, 1000, rate >= 1000);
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
