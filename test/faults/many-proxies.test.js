import { setTimeout as sleep } from "node:timers/promises";
import { expect, test } from "vitest";
import { startGuarded } from "../support/proxy.js";
import { startServer } from "../support/servers.js";

const MONTH = 31 * 86_400;

const first = await startServer();
const replicas = [first, await startServer(first.env)];
const startProxy = (index) => startGuarded({ baseUrl: replicas[index % 2].url });
const proxies = await Promise.all(Array.from({ length: 20 }, (_, index) => startProxy(index)));

/** Asks through every proxy until each has refused 5 times in a row. Returns how many requests were admitted. */
async function exhaust({ token }, onAdmitted = () => {}) {
  let admitted = 0;
  async function loop(index) {
    for (let refusals = 0; refusals < 5; ) {
      const { status } = await proxies[index].send(token).catch(() => ({}));
      if (status === 200) onAdmitted(++admitted);
      else await sleep(150);
      refusals = status === 429 ? refusals + 1 : 0;
    }
  }
  await Promise.all([...proxies.keys()].map(loop));
  return admitted;
}

function expectNearly(admitted, limit) {
  expect(admitted).toBeLessThanOrEqual(limit);
  expect(admitted).toBeGreaterThanOrEqual(limit * 0.95);
}

test("20 proxies on 2 replicas keep a limit and deliver 95% of it, through kills and freezes", async () => {
  const user = await first.machineUser({ rateLimit: { requests: 5000, windowSeconds: MONTH } });
  const freeze = ({ child }) => child.kill("SIGSTOP") && sleep(1200).then(() => child.kill("SIGCONT"));
  async function replaceProxy(index) {
    await proxies[index].stop("SIGKILL");
    proxies[index] = await restartable[index];
  }
  const restartable = { 3: await startProxy(3), 4: await startProxy(4) };
  const faults = {
    1500: () => freeze(proxies[0]),
    2500: () => replaceProxy(3),
    3000: () => freeze(replicas[1]),
    4200: () => replaceProxy(4),
  };
  expectNearly(await exhaust(user, (count) => faults[count]?.()), 5000);
  // The replacements end with this test.
  for (const index of [3, 4]) proxies[index] = proxies[index + 2];
});

test("they follow a change of the limit and a reset as soon as those return", async () => {
  const user = await first.machineUser({ rateLimit: { requests: 1_000_000, windowSeconds: MONTH } });
  // Under the high limit each proxy takes a block, and none may spend it afterwards.
  for (let round = 0; round < 25; round++) await Promise.all(proxies.map((proxy) => proxy.send(user.token)));
  const setLimit = (requests) =>
    first.admin.patch(`/api/machine-users/${user.id}`, { rateLimit: { requests, windowSeconds: MONTH } });
  await setLimit(400);
  expect(await exhaust(user)).toBe(0);
  await replicas[1].admin.post(`/api/machine-users/${user.id}/rate-limit/reset`);
  expectNearly(await exhaust(user), 400);
  await setLimit(600);
  expectNearly(await exhaust(user), 200);
});

test("they keep it in each window, also across the windows' edges", async () => {
  const { token } = await first.machineUser({ rateLimit: { requests: 60, windowSeconds: 2 } });
  const windows = new Map();
  const isSpent = ({ refusedBy }) => refusedBy.size === proxies.length;
  async function loop(proxy, index) {
    while ([...windows.values()].filter(isSpent).length < 4) {
      const { status, headers } = await proxy.send(token);
      const reset = headers.get("x-ratelimit-reset");
      const window = windows.get(reset) ?? { admitted: 0, refusedBy: new Set() };
      windows.set(reset, window);
      if (status === 200) window.admitted++;
      if (status === 429) window.refusedBy.add(index);
      await sleep(40);
    }
  }
  await Promise.all(proxies.map(loop));
  for (const window of windows.values()) {
    expect(window.admitted).toBeLessThanOrEqual(60);
    if (isSpent(window)) expectNearly(window.admitted, 60);
  }
});
