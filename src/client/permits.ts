import type { TakePermitsResponse } from "../../gen/manager/v1/auth_pb.js";
import { limitHeaders, retryAfter } from "../core/headers.js";
import { copyOf, type MachineIdentity, type Verdict } from "./verdict.js";

/** What this proxy holds of one credential's rate limit. Its times are in lease time. */
export interface Allowance {
  permits: number;
  /** How many permits this proxy has spent in the window. */
  spent: number;
  limit: number;
  /** What the window had left besides `permits`, when Manager last said. */
  remaining: number;
  reset: number;
  /** Permits may be spent until the first time. A window with none left refuses until the second. */
  earliestEnd: number;
  latestEnd: number;
}

/** The allowance of a window that Manager has not been asked about yet. */
export const unknownAllowance = (): Allowance => ({
  permits: 0,
  spent: 0,
  limit: 0,
  remaining: 0,
  reset: 0,
  earliestEnd: 0,
  latestEnd: 0,
});

/** Whether a request can be decided without asking Manager. */
export const canDecide = (allowance: Allowance, now: number) =>
  allowance.permits > 0
    ? now < allowance.earliestEnd
    : allowance.remaining === 0 && now < allowance.latestEnd;

/**
 * The allowance that a reply grants. Its permits count from when they were asked for, so they never outlast the
 * window.
 */
export const allowanceOf = (reply: TakePermitsResponse, askedAt: number, now: number): Allowance => ({
  permits: reply.permits,
  spent: 0,
  limit: reply.limit,
  remaining: reply.remaining,
  reset: Number(reply.resetsAt),
  earliestEnd: askedAt + Number(reply.validMs),
  latestEnd: now + Number(reply.waitMs),
});

/** Adds a grant to what is held. What is left of another window, or of another limit, is dropped. */
export function addGrant(held: Allowance, granted: Allowance): void {
  const isSameWindow = held.reset === granted.reset && held.limit === granted.limit;
  const { permits, spent } = isSameWindow ? held : { permits: 0, spent: 0 };
  Object.assign(held, granted, { permits: permits + granted.permits, spent: spent + granted.spent });
}

/** Admits a request if a permit is left, and refuses it otherwise. */
export function spend(allowance: Allowance, identity: MachineIdentity, now: number): Verdict {
  const hasPermit = allowance.permits > 0;
  if (hasPermit) {
    allowance.permits--;
    allowance.spent++;
  }
  const headers = limitHeaders(allowance.limit, allowance.permits + allowance.remaining, allowance.reset);
  if (hasPermit) return { identity: copyOf(identity), headers };
  headers["retry-after"] = retryAfter(allowance.latestEnd - now);
  return { refusal: { status: 429, code: "RATE_LIMITED", error: "Rate limit exceeded", headers } };
}
