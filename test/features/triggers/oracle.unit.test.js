import fc from "fast-check";
import { expect, test } from "vitest";
import { nextRun } from "../../../src/features/triggers/schedule.js";

const [MINUTE, HOUR, DAY] = [60_000, 3_600_000, 86_400_000];

/** A zone's wall clock, as if in UTC. Read from the clock's face, where the scheduler asks for the offset. */
function clockOf(timeZone) {
  const format = new Intl.DateTimeFormat("sv-SE", { timeZone, dateStyle: "short", timeStyle: "short" });
  return (time) => Date.parse(`${format.format(time).replace(" ", "T")}Z`);
}

/** A field as its text and the values that it stands for. */
function field(min, max) {
  // Sunday may be written 7, but a step from a weekday ends with Saturday.
  const last = max === 7 ? 6 : max;
  const value = fc.integer({ min, max });
  const range = (from, to, step = 1) =>
    Array.from({ length: Math.floor((to - from) / step) + 1 }, (_, index) => from + index * step);
  const step = fc.integer({ min: 1, max: Math.ceil(max / 2) });
  const pair = fc.tuple(value, value).map((ends) => ends.sort((a, b) => a - b));
  const item = fc.oneof(
    value.map((each) => [`${each}`, [each]]),
    pair.map(([from, to]) => [`${from}-${to}`, range(from, to)]),
    fc.tuple(pair, step).map(([[from, to], by]) => [`${from}-${to}/${by}`, range(from, to, by)]),
    fc
      .tuple(fc.integer({ min, max: last }), step)
      .map(([from, by]) => [`${from}/${by}`, range(from, last, by)]),
  );
  return fc.oneof(
    fc.constant(["*", range(min, max)]),
    step.map((by) => [`*/${by}`, range(min, max, by)]),
    {
      weight: 4,
      arbitrary: fc
        .array(item, { minLength: 1, maxLength: 3 })
        .map((items) => [items.map(([text]) => text).join(), items.flatMap(([, values]) => values)]),
    },
  );
}

/** Looks at every minute. A fixed time fires when the clock first reaches or passes it, and any other when the clock shows it. */
function oracle(fields, readings, start) {
  const [minutes, hours, days, months, weekdays] = fields.map(([, values]) => new Set(values));
  const isStar = (index) => fields[index][0].startsWith("*");
  const matches = (wall) => {
    const date = new Date(wall);
    const [day, weekday] = [
      days.has(date.getUTCDate()),
      weekdays.has(date.getUTCDay()) || (date.getUTCDay() === 0 && weekdays.has(7)),
    ];
    const isDay = isStar(2) || isStar(4) ? day && weekday : day || weekday;
    return (
      isDay &&
      minutes.has(date.getUTCMinutes()) &&
      hours.has(date.getUTCHours()) &&
      months.has(date.getUTCMonth() + 1)
    );
  };
  let highest = readings[0];
  return readings.slice(1).flatMap((wall, index) => {
    let fires = (isStar(0) || isStar(1)) && matches(wall);
    for (; !isStar(0) && !isStar(1) && highest < wall; highest += MINUTE) fires ||= matches(highest + MINUTE);
    return fires ? start + (index + 1) * MINUTE : [];
  });
}

function expectToAgree(fields, timeZone, start, readings, samples) {
  const schedule = { cron: fields.map(([text]) => text).join(" "), timeZone };
  const runs = oracle(fields, readings, start);
  const end = start + (readings.length - 1) * MINUTE;
  // From each run, and from times between them, as after a restart.
  const stride = Math.ceil(runs.length / samples);
  const between = Array.from(
    { length: samples },
    (_, index) => start + Math.floor(((end - start) * index) / samples),
  );
  for (const after of [...runs.filter((_, index) => index % stride === 0), ...between]) {
    const [actual, expected] = [+nextRun(schedule, new Date(after)), runs.find((run) => run > after)];
    if (actual !== expected && !(expected === undefined && actual > end))
      expect(
        `${schedule.cron} in ${timeZone} after ${new Date(after).toJSON()}: ${new Date(actual).toJSON()}`,
      ).toBe(new Date(expected).toJSON());
  }
  return runs.length;
}

const anyDay = [field(1, 31), field(1, 12), field(0, 7)].map(
  (each) =>
    fc.sample(
      each.filter(([text]) => text === "*"),
      { seed: 1, numRuns: 1 },
    )[0],
);

/** The hours at which a zone's clocks change in 2027, and in 2011, when Samoa skipped a day. */
function changesOf(timeZone) {
  const clock = clockOf(timeZone);
  const differs = (from, length) => clock(from + length) - clock(from) !== length;
  const steps = (from, count, length) =>
    Array.from({ length: count }, (_, index) => from + index * length).filter((time) =>
      differs(time, length),
    );
  return (timeZone === "Pacific/Apia" ? [2011, 2027] : [2027])
    .flatMap((year) => steps(Date.UTC(year, 0), 27, 14 * DAY))
    .flatMap((fortnight) => steps(fortnight, 14, DAY))
    .flatMap((day) => steps(day, 24, HOUR))
    .map((hour) => ({ hour, clock }));
}

test("schedules agree with the oracle at every change of every zone", () => {
  const times = fc.sample(fc.tuple(field(0, 59), field(0, 23)), { seed: 1, numRuns: 4000 });
  let [changes, runs] = [0, 0];
  for (const timeZone of Intl.supportedValuesOf("timeZone")) {
    for (const { hour, clock } of changesOf(timeZone)) {
      const start = hour - 3 * HOUR;
      const readings = Array.from({ length: 7 * 60 }, (_, index) => clock(start + index * MINUTE));
      const near = [2, 3, 4].map((hours) => new Date(readings[0] + hours * HOUR).getUTCHours());
      const aimed = [
        [
          ["0,30", [0, 30]],
          [near.join(), near],
        ],
        [
          ["45", [45]],
          [`${near[1]}`, [near[1]]],
        ],
      ];
      for (const time of [...aimed, ...times.slice(changes * 4, changes * 4 + 4)])
        runs += expectToAgree([...time, ...anyDay], timeZone, start, readings, 8);
      changes++;
    }
  }
  expect([changes > 200, runs > 10_000]).toEqual([true, true]);
});

test("day fields agree with the oracle", () => {
  const start = Date.UTC(2028, 1, 20);
  const readings = Array.from({ length: 20 * 24 * 60 }, (_, index) => start + index * MINUTE);
  const days = fc.tuple(field(1, 31), fc.constant(anyDay[1]), field(0, 7));
  const agrees = (fields) =>
    void expectToAgree([["0", [0]], ["0,12", [0, 12]], ...fields], "UTC", start, readings, 10);
  fc.assert(fc.property(days, agrees), { seed: 1, numRuns: 120 });
});
