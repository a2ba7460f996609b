interface Waiter<Item, Result> {
  item: Item;
  resolve(result: Result): void;
  reject(error: unknown): void;
}

/**
 * Turns many small database calls into a few large ones, one at a time. Items that arrive while
 * `run` is busy make up its next batch, so an item is never answered by work that began before it.
 * A failure also fails those still waiting, who would otherwise sit out a second time-out.
 * With `gatherMs`, a small batch that follows another first waits up to that long for as many more items as
 * were just answered, since their callers tend to come straight back. A lone caller never waits.
 */
export function batched<Item, Result>(
  run: (items: Item[]) => Promise<Result>,
  { maxSize = 500, gatherMs = 0 } = {},
): (item: Item) => Promise<Result> {
  const waiting: Waiter<Item, Result>[] = [];
  let busy = false;
  let onArrival: (() => void) | undefined;

  const gather = (count: number) =>
    new Promise<void>((resolve) => {
      setTimeout(resolve, gatherMs);
      onArrival = () => waiting.length >= count && resolve();
    });

  async function drain() {
    while (waiting.length > 0) {
      const batch = waiting.splice(0, maxSize);
      try {
        const result = await run(batch.map(({ item }) => item));
        for (const waiter of batch) waiter.resolve(result);
      } catch (error) {
        for (const waiter of [...batch, ...waiting.splice(0)]) waiter.reject(error);
      }
      const inPlay = batch.length + waiting.length;
      if (gatherMs > 0 && inPlay > 1 && waiting.length < maxSize / 8) await gather(Math.min(inPlay, maxSize));
    }
    busy = false;
  }

  return (item) =>
    new Promise((resolve, reject) => {
      waiting.push({ item, resolve, reject });
      onArrival?.();
      if (busy) return;
      busy = true;
      setImmediate(drain);
    });
}
