import { LRUCache } from "lru-cache";
import { createCounts } from "../../../core/counts.js";

const SLOTS_PER_BACKEND = 32;
/** When a tenant has this many attempts in flight, each of its backends gets just 1 slot. */
const CROWDED_AT = 512;
/** A backend that fills its slots and answers within `QUICK_MS` has this many deliveries taken ahead for it. */
const TAKE_AHEAD = 400;
const QUICK_MS = 100;
const MAX_WAIT_MS = 2000;

/** A backend, and the tenant that it belongs to. */
export interface Target {
  backendId: string;
  tenantId: string;
}

/** Limits the attempts in flight to each backend, so that a slow one uses up only its own slots. */
export interface BackendLimiter {
  /** How many more deliveries the backend could soon be sent. */
  roomFor(target: Target): number;
  /** Runs an attempt in one of the backend's slots. Undefined if none came free in time. */
  run<Result>(target: Target, attempt: () => Promise<Result>): Promise<Result | undefined>;
}

interface BackendState {
  inFlight: number;
  waiting: Set<(gotSlot: boolean) => void>;
  /** Whether all its slots have been in use at once. */
  hasFilled: boolean;
  isQuick: boolean;
}

export function createBackendLimiter(): BackendLimiter {
  const busy = new Map<string, BackendState>();
  // A backend with a backlog is idle for a moment between two takes, and must not be forgotten then.
  const recentlyBusy = new LRUCache<string, BackendState>({ max: 1000, ttl: MAX_WAIT_MS });
  const inFlightByTenant = createCounts();
  const stateOf = (id: string) => busy.get(id) ?? recentlyBusy.get(id);
  const slotsIn = (tenantId: string) => (inFlightByTenant.get(tenantId) < CROWDED_AT ? SLOTS_PER_BACKEND : 1);

  const waitForSlot = (backend: BackendState) =>
    new Promise<boolean>((resolve) => {
      const stopWaiting = (gotSlot: boolean) => {
        clearTimeout(timer);
        backend.waiting.delete(stopWaiting);
        if (!gotSlot) backend.isQuick = false;
        resolve(gotSlot);
      };
      const timer = setTimeout(stopWaiting, MAX_WAIT_MS, false);
      backend.waiting.add(stopWaiting);
    });

  function freeSlot({ backendId, tenantId }: Target, backend: BackendState): void {
    const [next] = backend.waiting;
    if (next) {
      next(true);
      return;
    }
    inFlightByTenant.add(tenantId, -1);
    if (--backend.inFlight > 0) return;
    busy.delete(backendId);
    if (backend.hasFilled) recentlyBusy.set(backendId, backend);
  }

  return {
    roomFor({ backendId, tenantId }) {
      const backend = stateOf(backendId);
      if (!backend) return slotsIn(tenantId);
      const wanted = backend.hasFilled && backend.isQuick ? TAKE_AHEAD : slotsIn(tenantId);
      return Math.max(0, wanted - backend.inFlight - backend.waiting.size);
    },

    async run(target, attempt) {
      const { backendId, tenantId } = target;
      const backend = stateOf(backendId) ?? {
        inFlight: 0,
        waiting: new Set(),
        hasFilled: false,
        isQuick: false,
      };
      busy.set(backendId, backend);
      if (backend.inFlight < slotsIn(tenantId)) {
        inFlightByTenant.add(tenantId, 1);
        if (++backend.inFlight === SLOTS_PER_BACKEND) backend.hasFilled = true;
      } else if (!(await waitForSlot(backend))) {
        return undefined;
      }
      const start = performance.now();
      try {
        return await attempt();
      } finally {
        backend.isQuick = performance.now() - start < QUICK_MS;
        freeSlot(target, backend);
      }
    },
  };
}
