import type { RateLimit } from "../../../gen/manager/v1/machine_user_pb.js";
import type { Call } from "../../api/handlers.js";
import type { Machine } from "../../auth/caller.js";
import { refusal } from "../../auth/refusals.js";
import { rateLimited } from "../../core/errors.js";
import { limitHeaders } from "../../core/headers.js";
import { formatLimit } from "../../core/rate-window.js";
import type { RateLimiter } from "./rate-limiter.js";
import type { Wish } from "./window-state.js";

const ONE_PERMIT: Wish = { needed: 1, spare: 0 };

/** This is the last step of a check, so a check that fails for any other cause spends no permit. */
export async function applyLimit(
  limiter: RateLimiter,
  machine: Machine,
  limit: RateLimit,
  call: Call,
): Promise<void> {
  const {
    permits,
    waitMs,
    limit: requests,
    remaining,
    reset,
  } = await limiter.take(machine, limit, ONE_PERMIT);
  const headers = limitHeaders(requests, remaining, reset);
  call.headers = headers;
  if (permits > 0) return;
  call.refusal = refusal("limited", machine, formatLimit(limit));
  throw rateLimited("Rate limit exceeded", waitMs, headers);
}
