import { randomUUID } from "node:crypto";
import { expect, test } from "vitest";
import { startLink } from "../support/link.js";
import { query } from "../support/postgres.js";
import { startServer } from "../support/servers.js";
import { until } from "../support/system.js";

test("an imported key works on another replica at once, and unknown text needs no database", async () => {
  const first = await startServer();
  const link = await startLink(first.env.DATABASE_URL);
  const second = await startServer({ ...first.env, DATABASE_URL: link.url, MANAGER_LEASE: "2m" });
  await until(
    async () => (await query(first.env.DATABASE_URL, "select from replicas where beat > 2")).length,
  );
  for (const plain of [randomUUID(), randomUUID()]) {
    expect(await second.check(plain)).toBe(401);
    await first.machineUser({ importedKey: { plain } });
    expect(await second.check(plain)).toBe(200);
  }
  link.stall();
  expect(await Promise.all(Array.from({ length: 20 }, () => second.check(randomUUID())))).toEqual(
    Array(20).fill(401),
  );
});
