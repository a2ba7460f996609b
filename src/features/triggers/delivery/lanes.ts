const PER_BACKEND = 32;
/** Beyond this many attempts in flight, a backend gets a slot only if it has none. */
const CROWDED = 512;
const PATIENCE_MS = 250;

interface Lane {
  active: number;
  waiting: Set<() => void>;
}

/** Limits the attempts in flight to each backend, so that a slow one fills only its own lane. */
export function createLanes() {
  const lanes = new Map<string, Lane>();
  const stats = { active: 0, waiting: 0 };

  const waitForSlot = (lane: Lane) =>
    new Promise<boolean>((resolve) => {
      const stopWaiting = (admitted: boolean) => {
        clearTimeout(timer);
        lane.waiting.delete(admit);
        stats.waiting--;
        resolve(admitted);
      };
      const admit = () => stopWaiting(true);
      const timer = setTimeout(stopWaiting, PATIENCE_MS, false);
      lane.waiting.add(admit);
      stats.waiting++;
    });

  return {
    stats,

    /** Runs an attempt in its backend's lane. Undefined if the lane stayed full. */
    async run<Result>(backendId: string, attempt: () => Promise<Result>): Promise<Result | undefined> {
      const lane = lanes.get(backendId) ?? { active: 0, waiting: new Set() };
      lanes.set(backendId, lane);
      if (lane.active < (stats.active < CROWDED ? PER_BACKEND : 1)) {
        lane.active++;
        stats.active++;
      } else if (!(await waitForSlot(lane))) {
        return undefined;
      }
      try {
        return await attempt();
      } finally {
        const [next] = lane.waiting;
        if (next) {
          next();
        } else {
          stats.active--;
          if (--lane.active === 0) lanes.delete(backendId);
        }
      }
    },
  };
}
