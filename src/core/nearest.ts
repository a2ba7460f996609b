/**
 * The edit distance: the fewest insertions, deletions, changes and swaps of neighbours that turn one text into
 * another.
 */
function distance(from: string, to: string): number {
  const rows = [Array.from({ length: to.length + 1 }, (_, column) => column)];
  const at = (line: number, column: number) => rows[line]?.[column] ?? Number.POSITIVE_INFINITY;
  for (let line = 1; line <= from.length; line++) {
    const row = [line];
    rows.push(row);
    for (let column = 1; column <= to.length; column++) {
      const isSwap = from[line - 1] === to[column - 2] && from[line - 2] === to[column - 1];
      const changed = at(line - 1, column - 1) + Number(from[line - 1] !== to[column - 1]);
      const swapped = isSwap ? at(line - 2, column - 2) + 1 : changed;
      row.push(Math.min(changed, swapped, at(line - 1, column) + 1, at(line, column - 1) + 1));
    }
  }
  return at(from.length, to.length);
}

/** The known word that is most like this one, ignoring case. Undefined if none is within `limit` edits. */
export function nearest(word: string, known: string[], limit = Number.POSITIVE_INFINITY): string | undefined {
  const [best] = known
    .map((each) => ({ each, edits: distance(word.toLowerCase(), each.toLowerCase()) }))
    .sort((a, b) => a.edits - b.edits);
  return best && best.edits <= limit ? best.each : undefined;
}
