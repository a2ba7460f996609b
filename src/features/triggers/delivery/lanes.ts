const PER_BACKEND = 32;
/** Beyond this many attempts in flight, a backend gets a slot only if it has none. */
const CROWDED = 512;
/** How many deliveries are taken ahead for a backend that has a backlog and answers within `QUICK_MS`. */
const AHEAD = 400;
const QUICK_MS = 100;
const PATIENCE_MS = 2000;

interface Lane {
  active: number;
  waiting: Set<(admitted: boolean) => void>;
  /** Whether every slot has been in use at once. */
  hasFilled: boolean;
  isQuick: boolean;
  movedAt: number;
}

/** Limits the attempts in flight to each backend, so that a slow one fills only its own lane. */
export function createLanes() {
  const lanes = new Map<string, Lane>();
  const stats = { active: 0 };
  const slots = () => (stats.active < CROWDED ? PER_BACKEND : 1);

  const waitForSlot = (lane: Lane) =>
    new Promise<boolean>((resolve) => {
      const stopWaiting = (admitted: boolean) => {
        clearTimeout(timer);
        lane.waiting.delete(stopWaiting);
        if (!admitted) lane.isQuick = false;
        resolve(admitted);
      };
      const timer = setTimeout(stopWaiting, PATIENCE_MS, false);
      lane.waiting.add(stopWaiting);
    });

  return {
    stats,

    /** How many more deliveries each backend could soon be sent, up to its `share`. */
    room(share = AHEAD) {
      const byBackend: Record<string, number> = {};
      for (const [id, { active, waiting, hasFilled, isQuick, movedAt }] of lanes) {
        if (active === 0 && performance.now() - movedAt > PATIENCE_MS) lanes.delete(id);
        else
          byBackend[id] = Math.max(
            0,
            Math.min(share, (hasFilled && isQuick ? AHEAD : slots()) - active - waiting.size),
          );
      }
      return { usual: Math.min(share, slots()), byBackend };
    },

    /** Runs an attempt in its backend's lane. Undefined if the lane stayed full. */
    async run<Result>(backendId: string, attempt: () => Promise<Result>): Promise<Result | undefined> {
      let lane = lanes.get(backendId);
      if (!lane) {
        lane = { active: 0, waiting: new Set(), hasFilled: false, isQuick: false, movedAt: 0 };
        lanes.set(backendId, lane);
      }
      if (lane.active < slots()) {
        stats.active++;
        if (++lane.active === PER_BACKEND) lane.hasFilled = true;
      } else if (!(await waitForSlot(lane))) {
        return undefined;
      }
      const start = performance.now();
      try {
        return await attempt();
      } finally {
        lane.movedAt = performance.now();
        lane.isQuick = lane.movedAt - start < QUICK_MS;
        const [next] = lane.waiting;
        if (next) {
          next(true);
        } else {
          stats.active--;
          if (--lane.active === 0 && !lane.hasFilled) lanes.delete(backendId);
        }
      }
    },
  };
}
