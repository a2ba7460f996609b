/** A semaphore: only so many may hold a slot at once, and the others wait in line. */
export interface Slots {
  /** Resolves to the function that frees the slot, or to undefined if none came free in time. */
  acquire(timeoutMs?: number): Promise<(() => void) | undefined>;
  /** How many hold a slot or wait for one. */
  users(): number;
}

export function createSlots(count: number): Slots {
  const line = new Set<() => void>();
  let taken = 0;

  function release(): void {
    const [next] = line;
    if (next) next();
    else taken--;
  }

  return {
    users: () => taken + line.size,
    async acquire(timeoutMs) {
      if (taken < count) {
        taken++;
        return release;
      }
      return new Promise((resolve) => {
        const leaveLine = (result: (() => void) | undefined) => {
          clearTimeout(timer);
          line.delete(takeTurn);
          resolve(result);
        };
        const takeTurn = () => leaveLine(release);
        const timer = timeoutMs === undefined ? undefined : setTimeout(leaveLine, timeoutMs, undefined);
        line.add(takeTurn);
      });
    },
  };
}
