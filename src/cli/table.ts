import widthOf from "string-width";

/** The columns that people read but do not copy. Only these are ever cut short. */
const PROSE = /^(NAME|SCOPES|FIELDS|LAST RESULT|DESCRIPTION)$/;
const SHORTEST = 16;
const GAP = "  ";

function fit(text: string, width: number): string {
  const characters = [...text].slice(0, width);
  if (widthOf(text) > width) while (widthOf(`${characters.join("")}…`) > width) characters.pop();
  const shown = widthOf(text) > width ? `${characters.join("")}…` : text;
  return shown + " ".repeat(width - widthOf(shown));
}

const widthsOf = (grid: string[][]) =>
  (grid[0] ?? []).map((_, column) =>
    grid.reduce((width, row) => Math.max(width, widthOf(row[column] ?? "")), 0),
  );

const total = (widths: number[]) => widths.reduce((sum, width) => sum + width + GAP.length, -GAP.length);

/** Lays out a heading and rows. If cutting prose is not enough to fit `room`, each row goes on over more lines. */
export function layOutTable(grid: string[][], room = Number.POSITIVE_INFINITY): string {
  const whole = widthsOf(grid);
  const cutTo = (most: number) =>
    whole.map((width, column) => (PROSE.test(grid[0]?.[column] ?? "") ? Math.min(width, most) : width));
  let most = Math.max(...whole);
  while (most > SHORTEST && total(cutTo(most)) > room) most--;
  const widths = total(cutTo(most)) > room ? cutTo(Math.max(SHORTEST, Math.floor(room / 3))) : cutTo(most);

  const lines: number[][] = [];
  for (const column of widths.keys()) {
    const last = lines.at(-1);
    const indent = lines.length > 1 ? GAP.length : 0;
    if (last && indent + total([...last, column].map((each) => widths[each] ?? 0)) <= room) last.push(column);
    else lines.push([column]);
  }
  const lineOf = (row: string[], columns: number[]) =>
    columns
      .map((column) => fit(row[column] ?? "", widths[column] ?? 0))
      .join(GAP)
      .trimEnd();
  return grid
    .flatMap((row) => lines.map((columns, index) => (index > 0 ? GAP : "") + lineOf(row, columns)))
    .join("\n");
}

/** Lays out names and values. A value that does not fit beside its name goes below it, whole. */
export function layOutRecord(pairs: string[][], room = Number.POSITIVE_INFINITY): string {
  const [width = 0] = widthsOf(pairs);
  return pairs
    .map(([name = "", value = ""]) =>
      width + GAP.length + widthOf(value) > room
        ? `${name}\n${GAP}${value}`
        : (name.padEnd(width) + GAP + value).trimEnd(),
    )
    .join("\n");
}
