import fc from "fast-check";
import { beforeEach, expect, test } from "vitest";
import { startSimulation } from "../../support/simulation.js";

const world = await startSimulation();
beforeEach(world.reset);

const DAY = 86_400;
async function limitedUser(requests, windowSeconds) {
  const user = await world.machineUser({ rateLimitRequests: requests, rateLimitSeconds: windowSeconds });
  return { ...user, limit: { requests, windowSeconds } };
}

/** Makes so many requests at once, and returns the decisions of those that were admitted. */
async function spend({ limiter }, user, count, spare = 0) {
  const asked = Array.from({ length: count }, () => limiter.take(user, user.limit, { needed: 1, spare }));
  const results = await world.finish(Promise.allSettled(asked));
  return results.flatMap(({ value }) => Array(value?.permits ?? 0).fill(value));
}
const admitted = async (...request) => (await spend(...request)).length;

async function offline(user, spentBefore) {
  const replica = world.replica({ leaseMs: 120_000 });
  for (let count = 0; count < 3; count++) await replica.poll();
  await spend(replica, user, spentBefore);
  replica.link.isCut = true;
  await replica.poll();
  return replica;
}

test("what was spent in an outage is recorded when the database is back, with no further request", async () => {
  const user = await limitedUser(50, DAY);
  const replica = await offline(user, 1);
  expect(await admitted(replica, user, 60)).toBe(49);
  replica.link.isCut = false;
  await replica.poll();
  expect(await admitted(world.replica(), user, 60)).toBe(0);
});

test("a replica that does not know a window's count does not assume 0 in an outage", async () => {
  const user = await limitedUser(50, DAY);
  await world.advance(1000);
  await spend(world.replica(), user, 50);
  const { limiter } = await offline(user, 0);
  await expect(limiter.take(user, user.limit, { needed: 1, spare: 0 })).rejects.toMatchObject({
    reason: "UNAVAILABLE",
  });
});

test("a window that begins during an outage starts from 0", async () => {
  const user = await limitedUser(5, 1);
  const replica = await offline(user, 5);
  await world.advance(1100);
  expect(await admitted(replica, user, 9)).toBe(5);
});

test("requests that were authenticated under an older limit never reset the new one", async () => {
  const user = await limitedUser(10, DAY);
  const stale = { ...user, limit: { requests: 1000, windowSeconds: 1 } };
  let total = 0;
  for (let round = 0; round < 5; round++) {
    total += (await admitted(world.replica(), stale, 8)) + (await admitted(world.replica(), user, 8));
    await world.advance(1100);
  }
  expect(total).toBe(10);
});

test("after the database's clock steps back a minute, a caller is served within one window", async () => {
  const [user, replica] = [await limitedUser(5, 1), world.replica()];
  expect(await admitted(replica, user, 9)).toBe(5);
  world.stepDatabaseClock(-60_000);
  expect(await admitted(world.replica(), user, 9)).toBe(0);
  await world.advance(1100);
  expect(await admitted(replica, user, 9)).toBe(5);
});

test("no order of requests, revocations, outages and restarts passes a limit", async () => {
  const step = fc.record({
    action: fc.constantFrom(
      "spend",
      "spend",
      "spend",
      "spend",
      "wait",
      "cut",
      "mend",
      "restart",
      "evict",
      "poll",
    ),
    index: fc.nat(2),
    size: fc.integer({ min: 1, max: 150 }),
  });
  let fullWindows = 0;
  const steps = fc.array(step, { minLength: 20, maxLength: 40 });
  // A long lease keeps the limit for a single replica only: several would each spend it during an outage.
  const leases = fc.constantFrom([500, 500, 500], [120_000]);
  const property = fc.asyncProperty(
    leases,
    fc.constantFrom(3, 200),
    steps,
    async (leaseLengths, limit, actions) => {
      await world.reset();
      const user = await limitedUser(limit, 2);
      const replicas = leaseLengths.map((leaseMs) => world.replica({ leaseMs }));
      const byWindow = {};
      for (const { action, index, size } of actions) {
        const at = index % replicas.length;
        const replica = replicas[at];
        if (action === "wait") await world.advance(size * 10);
        if (action === "cut" || action === "mend") replica.link.isCut = action === "cut";
        if (action === "poll" || action === "mend") await replica.poll();
        if (action === "evict") await world.finish(world.replica().update(user, { name: "changed" }));
        // A replica that is killed during an outage loses what it owes, as the manual says.
        if (action === "restart" && !replica.lease.isOffline())
          replicas[at] = world.replica({ leaseMs: leaseLengths[at] });
        if (
          action !== "spend" ||
          !(await replica.lease.renew().then(
            () => true,
            () => false,
          ))
        )
          continue;
        // Every third step asks as proxies do, for permits to keep.
        for (const { reset } of await spend(replica, user, size, size % 3 === 0 ? size : 0)) {
          byWindow[reset] = (byWindow[reset] ?? 0) + 1;
          expect(byWindow[reset]).toBeLessThanOrEqual(limit);
        }
      }
      fullWindows += Object.values(byWindow).filter((count) => count === limit).length;
    },
  );
  await fc.assert(property, { seed: 20_261, numRuns: 40, endOnFailure: true });
  expect(fullWindows).toBeGreaterThan(20);
});

test("a calendar month ends on the first of the next, in UTC", async () => {
  const limit = { requests: 2, windowSeconds: 31 * DAY, calendarMonth: true };
  const columns = { rateLimitRequests: 2, rateLimitSeconds: 31 * DAY, rateLimitMonthly: true };
  const user = { ...(await world.machineUser(columns)), limit };
  const resetsAt = async (time) => {
    await world.advance(Date.parse(time) - Date.now());
    return (await spend(world.replica(), user, 3)).map(({ reset }) => new Date(reset * 1000).toISOString());
  };
  expect(await resetsAt("2044-02-01T00:00:00Z")).toEqual(Array(2).fill("2044-03-01T00:00:00.000Z"));
  expect(await resetsAt("2044-02-29T23:59:59Z")).toEqual([]);
  expect(await resetsAt("2044-03-01T00:00:00Z")).toEqual(Array(2).fill("2044-04-01T00:00:00.000Z"));
});
