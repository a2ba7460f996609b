export interface TimeLimit {
  ms: number;
  onPassed: (() => void) | undefined;
  timer: NodeJS.Timeout | undefined;
}

const unarmed: TimeLimit[] = [];

function arm(): void {
  for (const limit of unarmed.splice(0))
    if (limit.onPassed) limit.timer = setTimeout(limit.onPassed, limit.ms);
}

/**
 * A time-out whose timer is created only at the end of this turn of the event loop. Most calls have finished by
 * then, and so never pay for a timer.
 */
export function startTimeLimit(ms: number, onPassed: () => void): TimeLimit {
  const limit = { ms, onPassed, timer: undefined };
  if (unarmed.push(limit) === 1) setImmediate(arm);
  return limit;
}

export function endTimeLimit(limit: TimeLimit | undefined): void {
  if (!limit) return;
  limit.onPassed = undefined;
  clearTimeout(limit.timer);
}
