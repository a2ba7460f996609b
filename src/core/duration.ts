export const SECOND = 1000;
export const MINUTE = 60 * SECOND;
export const HOUR = 60 * MINUTE;
export const DAY = 24 * HOUR;

const units: Record<string, number> = { ms: 1, s: SECOND, m: MINUTE, h: HOUR, d: DAY };

/** Reads "250ms", "5s", "1.5h" or "30d" as milliseconds. Undefined if it is malformed, or over 100 years. */
export function parseDuration(text: string): number | undefined {
  if (text.trim() === "0") return 0;
  const [, amount, unit = ""] = /^\s*(\d+(?:\.\d+)?)(ms|s|m|h|d)\s*$/.exec(text) ?? [];
  const ms = Math.round(Number(amount) * (units[unit] ?? Number.NaN));
  return ms <= 36_500 * DAY ? ms : undefined;
}

export const fromNow = (ms: number) => new Date(Date.now() + ms);

/** In the largest unit that is exact, such as "90m". */
export function formatDuration(ms: number): string {
  const [unit, size] = Object.entries(units).findLast(([, each]) => ms % each === 0) ?? ["ms", 1];
  return `${ms / size}${unit}`;
}
