import fc from "fast-check";
import { expect, test } from "vitest";
import { layOutRecord, layOutTable } from "../../src/cli/table.js";

const HEADING = ["ID", "USERNAME", "NAME", "SCOPES", "EXPIRES AT"];
const word = (maxLength) => fc.stringMatching(new RegExp(`^[a-z]{1,${maxLength}}$`), { size: "max" });
const rows = fc.array(
  fc.tuple(fc.uuid(), word(50), word(200), word(200), fc.constant("2030-01-31T09:00:00Z")),
  { maxLength: 4 },
);

test("a table fits, with whatever is copied whole, and without a width nothing is cut", () => {
  const fits = (body, room) => {
    const [fitted, piped] = [layOutTable([HEADING, ...body], room), layOutTable([HEADING, ...body])];
    expect(Math.max(...fitted.split("\n").map((line) => line.length))).toBeLessThanOrEqual(room);
    for (const [id, username, , , time] of body)
      for (const cell of [id, username, time]) expect(fitted).toContain(cell);
    expect(piped.split("\n").map((line) => line.split(/ {2,}/))).toEqual([HEADING, ...body]);
  };
  fc.assert(fc.property(rows, fc.integer({ min: 60, max: 200 }), fits), { seed: 1 });
});

test("wide characters take two cells, and a long value goes below its name", () => {
  expect(
    layOutTable([
      ["NAME", "ID"],
      ["請求", "1"],
    ]),
  ).toBe("NAME  ID\n請求  1");
  expect(
    layOutRecord(
      [
        ["id", "1"],
        ["token", "x".repeat(18)],
      ],
      20,
    ),
  ).toBe(`id     1\ntoken\n  ${"x".repeat(18)}`);
});
