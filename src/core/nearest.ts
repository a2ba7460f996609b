/** The fewest insertions, deletions and changes that turn one text into another. */
function distance(from: string, to: string): number {
  let above = Array.from({ length: to.length + 1 }, (_, column) => column);
  for (let line = 0; line < from.length; line++) {
    const row = [line + 1];
    for (let column = 0; column < to.length; column++) {
      const [diagonal = 0, up = 0] = above.slice(column);
      row.push(Math.min(diagonal + Number(from[line] !== to[column]), up + 1, (row[column] ?? 0) + 1));
    }
    above = row;
  }
  return above[to.length] ?? 0;
}

/** The known word that a word is most like, in any case, if one is within `limit` slips. */
export function nearest(word: string, known: string[], limit = Number.POSITIVE_INFINITY): string | undefined {
  const [best] = known
    .map((each) => ({ each, slips: distance(word.toLowerCase(), each.toLowerCase()) }))
    .sort((a, b) => a.slips - b.slips);
  return best && best.slips <= limit ? best.each : undefined;
}
