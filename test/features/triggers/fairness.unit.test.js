import fc from "fast-check";
import { expect, test } from "vitest";
import { createBackendLimiter } from "../../../src/features/triggers/delivery/backend-limiter.js";
import { planTake, startRound, TAKE_SIZE } from "../../../src/features/triggers/delivery/round.js";

const backendsOf = (tenantId, length) =>
  Array.from({ length }, (_, index) => ({ tenantId, backendId: `${tenantId} ${index}` }));

test("backends that hang take slots from their own tenant only", async () => {
  const limiter = createBackendLimiter();
  const hanging = backendsOf("unlucky", 17);
  for (const target of hanging.slice(0, 16))
    for (let slot = 0; slot < 32; slot++) limiter.run(target, () => new Promise(() => {}));
  const targets = [hanging[0], hanging[16], ...backendsOf("neighbour", 1)];
  expect(targets.map(limiter.roomFor)).toEqual([0, 1, 32]);
  expect(await limiter.run(hanging[16], async () => "sent")).toBe("sent");
  expect(await limiter.run(hanging[0], async () => "sent")).toBeUndefined();
});

test("a round gives every backend one turn, and every tenant a part of the first take", () => {
  const sizes = fc.array(fc.integer({ min: 1, max: 1500 }), { minLength: 1, maxLength: 8 });
  fc.assert(
    fc.property(sizes, (counts) => {
      const due = counts.flatMap((count, tenant) => backendsOf(`tenant ${tenant}`, count));
      const round = startRound(due);
      const takes = [];
      while (round.size > 0) takes.push(planTake(round, { forTenant: () => 1000, forBackend: () => 32 }));
      expect(new Set(takes[0].map(({ tenantId }) => tenantId)).size).toBe(counts.length);
      expect(
        takes
          .flat()
          .map(({ backendId }) => backendId)
          .sort(),
      ).toEqual(due.map(({ backendId }) => backendId).sort());
      for (const shares of takes)
        expect(shares.reduce((sum, { count }) => sum + count, 0)).toBeLessThanOrEqual(TAKE_SIZE);
    }),
    { seed: 20_261, numRuns: 40 },
  );
});

test("a tenant with no room left is passed over", () => {
  const round = startRound([...backendsOf("full", 500), ...backendsOf("other", 1)]);
  const shares = planTake(round, { forTenant: (id) => (id === "full" ? 0 : 1000), forBackend: () => 32 });
  expect([shares, round.size]).toEqual([[{ tenantId: "other", backendId: "other 0", count: 32 }], 0]);
});
