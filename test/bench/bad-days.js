import { randomUUID } from "node:crypto";
import { readFileSync } from "node:fs";
import { writeFile } from "node:fs/promises";
import { createServer } from "node:http";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { generateToken } from "../../dist/src/auth/tokens.js";
import { MAIN } from "../support/manager.js";
import { query } from "../support/postgres.js";
import { launch, listenOnLoopback, until } from "../support/system.js";
import { warmServer } from "./checks.js";
import { loadOn } from "./load.js";
import { percentile, report } from "./report.js";
import { inParallel, validateRequest } from "./setup.js";

/** How long 100 callbacks take to a backend that needs `replyMs` for each, with and without a hanging neighbour. */
export async function neighbour(stage) {
  const server = await stage.manager({ MANAGER_CALLBACK_ALLOW: "127.0.0.1" });
  let [answered, hanging] = [0, 0];
  const receiver = createServer((request, response) => {
    if (request.url === "/hang") hanging++;
    else setTimeout(() => response.end(() => answered++), Number(request.url.slice(1)));
  });
  const origin = `http://127.0.0.1:${await listenOnLoopback(receiver)}`;

  async function triggerFor(path, backends) {
    const user = await server.machineUser();
    await inParallel(backends, 4, () => server.backend(user, `${origin}/${path}`));
    return server.trigger(user.tenantId);
  }
  async function timeOf(trigger) {
    const times = [];
    while (times.length < 7) {
      const [start, goal] = [performance.now(), answered + 100];
      await inParallel(100, 4, () => server.fire(trigger));
      await until(() => answered >= goal);
      times.push(performance.now() - start);
    }
    return percentile(times, 0.5);
  }

  const healthy = [];
  for (const replyMs of [300, 0]) {
    const trigger = await triggerFor(replyMs, 1);
    healthy.push({ replyMs, trigger, alone: await timeOf(trigger) });
  }
  const dead = await triggerFor("hang", 1000);
  await inParallel(100, 1, () => server.fire(dead));
  await until(() => hanging >= 1000);
  for (const { replyMs, trigger, alone } of healthy) {
    const beside = await timeOf(trigger);
    const figures = `${Math.round(beside)} ms against ${Math.round(alone)} ms alone: ${(beside / alone).toFixed(2)}`;
    report(`100 callbacks of ${replyMs} ms, 1,000 others hang`, figures, "at most 2", beside <= 2 * alone);
  }
  receiver.close().closeAllConnections();
}

function peakMb({ child }) {
  const [, kilobytes = 0] = /VmHWM:\s+(\d+)/.exec(readFileSync(`/proc/${child.pid}/status`, "utf8")) ?? [];
  return Math.round(kilobytes * 1.024e-3);
}

async function reportPeak(name, args, env) {
  const [command, start] = [launch(process.execPath, [MAIN, ...args], { env }), performance.now()];
  let peak = 0;
  await until(() => {
    if (command.child.exitCode === null) peak = Math.max(peak, peakMb(command));
    return command.child.exitCode !== null;
  }, 900_000);
  if ((await command.exited) !== 0) throw new Error(command.stderr);
  report(
    name,
    `${peak} MB at the peak, in ${Math.round((performance.now() - start) / 1000)} s`,
    "300 MB",
    peak < 300,
  );
}

export async function memory(stage) {
  const [server, dir] = [await stage.manager(), await stage.tempDir()];
  const rows = Array.from(
    { length: 300_000 },
    (_, index) => `user-${index},sk_${randomUUID()},"orders,invoices"\n`,
  );
  await writeFile(join(dir, "keys.csv"), `username,key,scopes\n${rows.join("")}`);
  await reportPeak("importing 300,000 keys", ["credential", "import", join(dir, "keys.csv")], server.env);
  report("the server meanwhile", `${peakMb(server)} MB at the peak`, "300 MB", peakMb(server) < 300);
  const file = join(dir, "backup");
  await reportPeak("backing them up", ["backup", file], server.env);
  await reportPeak("restoring them into PostgreSQL", ["restore", file], {
    DATABASE_URL: await stage.database(),
  });
  await reportPeak("restoring them into the embedded store", ["restore", file], {
    MANAGER_DATA_DIR: join(dir, "data"),
  });
}

export async function refusals(stage) {
  const { server, tokens, validate } = await warmServer(stage);
  const user = await server.machineUser();
  await server.admin.post("/api/credentials/revoke", { token: user.token });
  const bad = [user.token, generateToken("muser_"), "muser_junk"].map((token) =>
    validateRequest(user.username, token),
  );
  const flood = loadOn(server.url, [...bad, validateRequest("another", tokens[0])], /"valid":false/);
  await flood(10);
  const afterFlood = await validate(2);
  await sleep(4000);
  const [{ rows, total }] = await query(
    server.env.DATABASE_URL,
    "select count(*) as rows, sum(count) as total from refusals",
  );
  report(
    "a flood of refusals with 4 causes",
    `${total} refusals in ${rows} rows; then ${Math.round(afterFlood)} checks/s`,
    "4 rows an hour",
    rows <= 8,
  );
}
