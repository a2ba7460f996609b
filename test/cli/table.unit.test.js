import fc from "fast-check";
import { expect, test } from "vitest";
import { layOutRecord, layOutTable } from "../../src/cli/table.js";

const HEADING = ["USERNAME", "NAME", "SCOPES", "EXPIRES AT", "ID"];
const word = (maxLength) => fc.stringMatching(new RegExp(`^[a-z]{1,${maxLength}}$`), { size: "max" });
const rows = fc.array(
  fc.tuple(word(30), word(200), word(200), fc.constant("2030-01-31T09:00:00Z"), fc.uuid()),
  { maxLength: 4 },
);

test("a row is one line that fits, an id is whole or left out, and without a width nothing is cut", () => {
  const fits = (body, room) => {
    const [fitted, piped] = [layOutTable([HEADING, ...body], room), layOutTable([HEADING, ...body])];
    expect(Math.max(...fitted.split("\n").map((line) => line.length))).toBeLessThanOrEqual(room);
    const [heading, ...lines] = fitted.split("\n");
    expect(lines.map((line) => line.split(" ")[0])).toEqual(body.map(([username]) => username));
    for (const [index, row] of body.entries())
      expect(lines[index].includes(row[4])).toBe(heading.endsWith(" ID"));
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
