import type { RateLimit } from "../../../gen/manager/v1/machine_user_pb.js";
import type { Grant } from "./permits.js";
/** What this replica knows of one machine user's current window. Its times are in lease time. */
export interface WindowState extends Omit<Grant, "leftMs"> {
  tenantId: string;
  /**
   * The window ends by the database's clock, some time between these two. Permits may be spent until the
   * first. A window with none left refuses until the second.
   */
  earliestEnd: number;
  latestEnd: number;
  /** How many permits this replica has spent in the window. */
  spent: number;
}

export interface Decision {
  headers: Record<string, string>;
  /** Set if the request is refused: how long it is until the next window. */
  waitMs?: number;
}

/** The state of a window that the database has not been asked about yet. */
export const unknownWindow = (tenantId: string, { requests, windowSeconds }: RateLimit): WindowState => ({
  tenantId,
  requests,
  seconds: windowSeconds,
  permits: 0,
  remaining: 0,
  reset: 0,
  earliestEnd: 0,
  latestEnd: 0,
  spent: 0,
});

/** Whether a request can be decided without asking the database. */
export const canDecide = (state: WindowState, now: number) =>
  state.permits > 0 ? now < state.earliestEnd : state.remaining === 0 && now < state.latestEnd;

/** Spends a permit if the replica has one, and refuses otherwise. */
export function decide(state: WindowState, now: number): Decision {
  const hasPermit = state.permits > 0;
  if (hasPermit) {
    state.permits--;
    state.spent++;
  }
  const headers = {
    "x-ratelimit-limit": String(state.requests),
    "x-ratelimit-remaining": String(state.permits + state.remaining),
    "x-ratelimit-reset": String(state.reset),
  };
  return hasPermit ? { headers } : { headers, waitMs: state.latestEnd - now };
}

/**
 * How many permits to take ahead. They are wasted if the caller goes to another replica, so this is kept to 1/40 of
 * what the replica has spent. A high limit may start faster, with up to 1/4,000 of the limit.
 */
export const sparePermits = ({ spent, requests }: WindowState) =>
  Math.floor(Math.min(spent, Math.max(spent / 40, requests / 4000)));
