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

/** A timer that starts at the end of the event loop's turn. Most calls are over by then, and so never pay for one. */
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
