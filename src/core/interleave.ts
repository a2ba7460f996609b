/** Orders items so that their groups take turns: the first of each group, then the second of each, and so on. */
export function interleave<Item>(items: Item[], groupOf: (item: Item) => unknown): Item[] {
  const counts = new Map<unknown, number>();
  const turns: Item[][] = [];
  for (const item of items) {
    const group = groupOf(item);
    const turn = counts.get(group) ?? 0;
    counts.set(group, turn + 1);
    turns[turn] ??= [];
    turns[turn].push(item);
  }
  return turns.flat();
}
