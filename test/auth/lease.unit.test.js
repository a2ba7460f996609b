import fc from "fast-check";
import { beforeEach, expect, test } from "vitest";
import { startSimulation } from "../support/simulation.js";

const world = await startSimulation();
beforeEach(world.reset);

const ask = (replica, { token }) =>
  replica.verify({ secret: token }).then(
    ({ type, cause }) => cause ?? type,
    ({ reason }) => reason,
  );

async function withLongLease(leaseMs) {
  const replica = world.replica({ leaseMs });
  for (let count = 0; count < 3; count++) await replica.poll();
  return replica;
}

/** How long a revocation takes, while these replicas keep reading the log. */
async function timeToRevoke(user, ...polling) {
  const start = world.clock.monotonic();
  let hasReturned = false;
  world
    .replica()
    .update(user, { enabled: false })
    .then(() => {
      hasReturned = true;
    });
  while (!hasReturned) {
    await world.advance(100);
    for (const replica of polling) await replica.poll();
  }
  return world.clock.monotonic() - start;
}

test.each([500, 5000])("a lease of %i ms covers an outage of just that length", async (leaseMs) => {
  const [replica, user] = [await withLongLease(leaseMs), await world.machineUser()];
  await ask(replica, user);
  replica.link.isCut = true;
  await world.advance(leaseMs - 1);
  expect(await ask(replica, user)).toBe("machine_user");
  await world.advance(1);
  expect(await ask(replica, user)).toBe("UNAVAILABLE");
});

test("a revocation does not wait out the long lease of a replica that has read it", async () => {
  expect(await timeToRevoke(await world.machineUser(), await withLongLease(25_000))).toBeLessThan(1000);
});

test.each([0, 60_000, -60_000])(
  "it waits out a silent replica's, with the database's clock off by %i ms",
  async (ms) => {
    await withLongLease(5000);
    world.stepDatabaseClock(ms);
    const waited = await timeToRevoke(await world.machineUser());
    expect([waited >= 5000, waited < 7000]).toEqual([true, true]);
  },
);

test("a proxy's lease ends no later than its replica's", async () => {
  const replica = world.replica();
  await replica.poll();
  await world.advance(300);
  expect(replica.lease.grantProxyLease()).toBe(200);
});

test("no order of reads, revocations, outages, restarts and clock steps admits a revoked caller", async () => {
  const LEASES = [500, 3000, 3000];
  const step = fc.record({
    action: fc.constantFrom(
      "poll",
      "poll",
      "revoke",
      "wait",
      "wait",
      "wait",
      "cut",
      "mend",
      "restart",
      "step",
    ),
    index: fc.nat(2),
    ms: fc.constantFrom(90, 490, 520, 1500, 2900),
  });
  let revocations = 0;
  const property = fc.asyncProperty(fc.array(step, { minLength: 20, maxLength: 30 }), async (steps) => {
    await world.reset();
    const replicas = await Promise.all(LEASES.map(withLongLease));
    const users = await Promise.all([0, 1, 2].map(() => world.machineUser()));
    const untouched = [...users];
    const revoked = [];
    for (const { action, index, ms } of steps) {
      // Asking also fills the caches, so that each revocation has something to evict.
      for (const replica of replicas) {
        for (const user of revoked) expect(["disabled", "UNAVAILABLE"]).toContain(await ask(replica, user));
        for (const user of replica.link.isCut ? [] : untouched)
          expect(await ask(replica, user)).toBe("machine_user");
      }
      const replica = replicas[index];
      if (action === "poll") await replica.poll();
      if (action === "wait") await world.advance(ms);
      if (action === "cut" || action === "mend") replica.link.isCut = action === "cut";
      if (action === "restart") replicas[index] = world.replica({ leaseMs: LEASES[index] });
      if (action === "step") world.stepDatabaseClock(index === 0 ? -60_000 : 60_000);
      if (action === "revoke" && untouched.length > 0) {
        const user = untouched.pop();
        replica.update(user, { enabled: false }).then(
          () => revoked.push(user),
          () => {},
        );
        await world.settle();
      }
    }
    revocations += revoked.length;
  });
  await fc.assert(property, { seed: 20_261, numRuns: 30, endOnFailure: true });
  expect(revocations).toBeGreaterThan(5);
});
