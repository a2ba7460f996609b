/** A count for each key. A key whose count is 0 takes no memory. */
export function createCounts() {
  const counts = new Map<string, number>();
  const get = (key: string) => counts.get(key) ?? 0;
  return {
    get,
    add(key: string, amount: number): void {
      const count = get(key) + amount;
      if (count === 0) counts.delete(key);
      else counts.set(key, count);
    },
  };
}
