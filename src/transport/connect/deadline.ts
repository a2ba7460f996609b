import { deadlineExceeded } from "../../core/errors.js";
import { startTimeLimit } from "../../core/time-limit.js";
import type { Exchange, Request } from "../http/exchange.js";

/** A timer for longer than this would fire at once. It is 24 days, and so as good as no deadline. */
const MAX_TIMER_MS = 2 ** 31 - 1;

const UNIT_MS: Record<string, number> = { H: 3_600_000, M: 60_000, S: 1000, m: 1, u: 1e-3, n: 1e-6 };

/** A call's time limit in milliseconds: Infinity if it has none, and NaN if it is malformed. */
export function timeoutOf({ headers }: Request, isGrpc: boolean): number {
  const text = headers[isGrpc ? "grpc-timeout" : "connect-timeout-ms"]?.toString();
  if (text === undefined) return Number.POSITIVE_INFINITY;
  if (!(isGrpc ? /^\d{1,8}[HMSmun]$/ : /^\d{1,10}$/).test(text)) return Number.NaN;
  const ms = Number.parseInt(text, 10) * (UNIT_MS[text.slice(-1)] ?? 1);
  return ms > MAX_TIMER_MS ? Number.POSITIVE_INFINITY : Math.ceil(ms);
}

/**
 * Calls `fail` when the deadline passes, unless the limit is ended first. A handler that has not
 * begun by then never does, and one that has is left to finish.
 */
export function startDeadline(exchange: Exchange, timeoutMs: number, fail: (error: Error) => void) {
  if (!Number.isFinite(timeoutMs)) return undefined;
  return startTimeLimit(timeoutMs, () => {
    exchange.isLate = true;
    fail(deadlineExceeded());
  });
}
