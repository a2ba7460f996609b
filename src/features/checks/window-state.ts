import type { Limit } from "../../core/rate-window.js";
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

/** How many permits a request or a proxy asks for. */
export interface Wish {
  /** For requests that are waiting now. */
  needed: number;
  /** For a proxy to keep. */
  spare: number;
}

export interface Decision {
  /** Fewer than were needed means that the window has none left. */
  permits: number;
  limit: number;
  remaining: number;
  /** The window's end, in seconds since the epoch. */
  reset: number;
  /** How long the window is sure to last, and how long until it is sure to have ended. */
  validMs: number;
  waitMs: number;
}

/** The state of a window that the database has not been asked about yet. */
export const unknownWindow = (
  tenantId: string,
  { requests, windowSeconds, calendarMonth }: Limit,
): WindowState => ({
  tenantId,
  requests,
  seconds: windowSeconds,
  monthly: calendarMonth === true,
  permits: 0,
  remaining: 0,
  reset: 0,
  earliestEnd: 0,
  latestEnd: 0,
  spent: 0,
});

/** A proxy gets at most 1/8 of what the window has left to keep, so that near the end little lies unused. */
const sizeOf = ({ needed, spare }: Wish, state: WindowState) =>
  needed + Math.min(spare, Math.floor((state.permits + state.remaining) / 8));

/** Whether a wish can be decided without asking the database. */
export function canDecide(state: WindowState, wish: Wish, now: number): boolean {
  if (state.permits === 0) return state.remaining === 0 && now < state.latestEnd;
  return now < state.earliestEnd && (state.remaining === 0 || state.permits >= sizeOf(wish, state));
}

/** Hands out permits that the replica holds. It gives no spare ones from the `reserved` that others need. */
export function decide(state: WindowState, wish: Wish, now: number, reserved = 0): Decision {
  const permits = Math.min(
    state.permits,
    Math.max(wish.needed, Math.min(sizeOf(wish, state), state.permits - reserved)),
  );
  state.permits -= permits;
  state.spent += permits;
  return {
    permits,
    limit: state.requests,
    remaining: state.permits + state.remaining,
    reset: state.reset,
    validMs: state.earliestEnd - now,
    waitMs: state.latestEnd - now,
  };
}
