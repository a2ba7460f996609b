import { setTimeout as sleep } from "node:timers/promises";

interface Waiter<Item, Result> {
  item: Item;
  resolve(result: Result): void;
  reject(error: unknown): void;
}

/**
 * Turns many small database calls into a few large ones, one at a time. Items that arrive while
 * `run` is busy make up its next batch, so an item is never answered by work that began before it.
 * A failure also fails those still waiting, who would otherwise sit out a second time-out.
 * With `gatherMs`, a small batch that follows another first waits that long to grow.
 */
export function batched<Item, Result>(
  run: (items: Item[]) => Promise<Result>,
  { maxSize = 500, gatherMs = 0 } = {},
): (item: Item) => Promise<Result> {
  const waiting: Waiter<Item, Result>[] = [];
  let busy = false;

  async function drain() {
    while (waiting.length > 0) {
      const batch = waiting.splice(0, maxSize);
      try {
        const result = await run(batch.map(({ item }) => item));
        for (const waiter of batch) waiter.resolve(result);
      } catch (error) {
        for (const waiter of [...batch, ...waiting.splice(0)]) waiter.reject(error);
      }
      if (gatherMs > 0 && waiting.length > 0 && waiting.length < maxSize / 8) await sleep(gatherMs);
    }
    busy = false;
  }

  return (item) =>
    new Promise((resolve, reject) => {
      waiting.push({ item, resolve, reject });
      if (busy) return;
      busy = true;
      setImmediate(drain);
    });
}
