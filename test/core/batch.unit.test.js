import { afterEach, beforeEach, expect, test, vi } from "vitest";
import { batched } from "../../src/core/batch.js";

beforeEach(() => vi.useFakeTimers());
afterEach(() => vi.useRealTimers());

/** Sends each group of items once the one before has had its turn, with no time passing. */
async function batchesOf(...groups) {
  const batches = [];
  const send = batched(async (items) => batches.push(items), { gatherMs: 10 });
  for (const group of groups) {
    for (const item of group) void send(item);
    await vi.advanceTimersByTimeAsync(0);
  }
  return batches;
}

test("a lone caller never waits", async () => {
  expect(await batchesOf([1], [2], [3])).toEqual([[1], [2], [3]]);
});

test("a batch leaves as soon as it is as large as the last", async () => {
  expect(await batchesOf([1, 2], [3], [4])).toEqual([
    [1, 2],
    [3, 4],
  ]);
});

test("a smaller batch leaves when its time is up", async () => {
  const batches = await batchesOf([1, 2], [3]);
  expect(batches).toEqual([[1, 2]]);
  await vi.advanceTimersByTimeAsync(10);
  expect(batches).toEqual([[1, 2], [3]]);
});
