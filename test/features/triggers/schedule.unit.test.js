import { fromJson, toJson } from "@bufbuild/protobuf";
import { expect, test } from "vitest";
import { CallbackSchema } from "../../../gen/manager/v1/callback_pb.js";
import { bodyOf } from "../../../src/features/triggers/delivery/callbacks.js";
import { retryDelay } from "../../../src/features/triggers/delivery/retry.js";
import { nextRun } from "../../../src/features/triggers/schedule.js";

test.each([
  ["30 2 * * *", "2027-03-14"],
  ["30 1 * * *", "2027-03-14"],
  ["30 2 * * *", "2027-11-07"],
  ["30 1 * * *", "2027-11-07"],
])("%s fires once on %s in New York, however late it is rescheduled", (cron, day) => {
  const schedule = { cron, timeZone: "America/New_York" };
  const first = nextRun(schedule, new Date(`${day}T04:00:00Z`));
  expect(first.toISOString().slice(0, 10)).toBe(day);
  for (let minutes = 0; minutes <= 130; minutes += 10) {
    expect(nextRun(schedule, new Date(+first + minutes * 60_000)) - first).toBeGreaterThan(22 * 3_600_000);
  }
});

test("a sixth field is seconds, and comes first", () => {
  expect(nextRun({ cron: "15 30 2 * * *", timeZone: "Asia/Kolkata" }, new Date("2027-01-01T00:00Z"))).toEqual(
    new Date("2027-01-01T21:00:15Z"),
  );
});

test("a retry waits its turn in the schedule plus up to a fifth, or what Retry-After asks up to a day", () => {
  const expectAbout = (delay, ms) =>
    expect(delay >= ms * 0.98 && delay <= ms * 1.2, `${delay} for ${ms}`).toBe(true);
  expectAbout(retryDelay([1000, 5000], 2), 5000);
  expectAbout(retryDelay([1000], 1, "120"), 120_000);
  expectAbout(retryDelay([1000], 1, new Date(Date.now() + 600_000).toUTCString()), 600_000);
  expectAbout(retryDelay([1000], 1, "9".repeat(400)), 86_400_000);
  for (const ignored of ["0", "-5", "soon"]) expectAbout(retryDelay([1000], 1, ignored), 1000);
  expect(retryDelay([1000], 2, "120")).toBeUndefined();
  expect(new Set(Array.from({ length: 5 }, () => retryDelay([1000], 1))).size).toBeGreaterThan(1);
});

test("a callback's body is the message Callback", () => {
  const execution = {
    id: "e",
    triggerId: "t",
    triggerName: 'a "name"\n',
    runKey: "",
    tenantId: "n",
    payload: '{"a":[null,1e-7]}',
    scheduledAt: new Date("2030-01-31T09:00:00Z"),
    createdAt: new Date("2030-01-31T09:00:00.120Z"),
  };
  const json = JSON.parse(bodyOf(execution));
  expect(toJson(CallbackSchema, fromJson(CallbackSchema, json), { alwaysEmitImplicit: true })).toEqual(json);
});
