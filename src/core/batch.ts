import { interleave } from "./interleave.js";

interface Waiter<Item, Result> {
  item: Item;
  resolve(result: Result): void;
  reject(error: unknown): void;
}

interface Options<Item> {
  maxSize?: number;
  /**
   * Callers that were just answered tend to come straight back. So after a small batch, wait up to this long
   * for as many items again. A lone caller never waits.
   */
  gatherMs?: number;
  /** When more items wait than fit in a batch, their tenants take turns. */
  tenantOf?(item: Item): unknown;
}

/**
 * Turns many small database calls into a few large ones, which run one at a time. Items that arrive while `run`
 * is busy make up its next batch, so an item is never answered by work that began before it arrived. When a batch
 * fails, the waiting items fail too: they would otherwise sit through a second time-out.
 */
export function batched<Item, Result>(
  run: (items: Item[]) => Promise<Result>,
  { maxSize = 500, gatherMs = 0, tenantOf }: Options<Item> = {},
): (item: Item) => Promise<Result> {
  let waiting: Waiter<Item, Result>[] = [];
  let busy = false;
  let onArrival: (() => void) | undefined;

  const gather = (count: number) =>
    new Promise<void>((resolve) => {
      setTimeout(resolve, gatherMs);
      onArrival = () => waiting.length >= count && resolve();
    });

  async function drain() {
    while (waiting.length > 0) {
      if (tenantOf && waiting.length > maxSize) waiting = interleave(waiting, ({ item }) => tenantOf(item));
      const batch = waiting.splice(0, maxSize);
      try {
        const result = await run(batch.map(({ item }) => item));
        for (const waiter of batch) waiter.resolve(result);
      } catch (error) {
        for (const waiter of [...batch, ...waiting.splice(0)]) waiter.reject(error);
      }
      const expected = batch.length + waiting.length;
      if (gatherMs > 0 && expected > 1 && waiting.length < maxSize / 8)
        await gather(Math.min(expected, maxSize));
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
