import { DAY, SECOND } from "../../../core/duration.js";

/** How long to wait after a failed attempt, counted from 1. Undefined once the schedule is spent. */
export function retryDelay(schedule: number[], attempt: number, retryAfter = ""): number | undefined {
  const wait = schedule[attempt - 1];
  if (wait === undefined) return undefined;
  const asked = /^\s*\d+\s*$/.test(retryAfter)
    ? Number(retryAfter) * SECOND
    : Date.parse(retryAfter) - Date.now();
  // Jitter only adds, so that neither the schedule nor Retry-After is undercut.
  return Math.max(wait, Math.min(asked || 0, DAY)) * (1 + Math.random() / 5);
}
