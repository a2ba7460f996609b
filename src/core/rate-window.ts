import { SECOND } from "./duration.js";

/** The fixed window of a rate limit that contains a time. All three are in milliseconds since 1970. */
export function windowAt(
  { windowSeconds }: { windowSeconds: number },
  time: number,
): { start: number; end: number } {
  const start = time - (time % (windowSeconds * SECOND));
  return { start, end: start + windowSeconds * SECOND };
}
