const PER_TURN = 8;

/**
 * Spreads a burst of items over several turns of the event loop. HTTP/2 writes only between turns, so the client
 * can then read the first replies while the server is still making the rest.
 */
export function inTurns<Item>(handle: (item: Item) => void): (item: Item) => void {
  const waiting: Item[] = [];
  let handled = 0;

  function nextTurn(): void {
    const some = waiting.splice(0, Math.max(PER_TURN, waiting.length >> 2));
    handled = some.length;
    if (handled > 0) setImmediate(nextTurn);
    for (const item of some) handle(item);
  }

  return (item) => {
    if (handled >= PER_TURN) return void waiting.push(item);
    if (handled++ === 0) setImmediate(nextTurn);
    handle(item);
  };
}
