import { type Timestamp, timestampDate } from "@bufbuild/protobuf/wkt";
import { invalid } from "./errors.js";

const RFC_3339 = /^(\d{4}-\d\d-\d\d)[T ]([01]\d|2[0-3]):[0-5]\d(:[0-5]\d(\.\d{1,9})?)?(Z|[+-]\d\d:\d\d)$/i;

/** Clients often send the end of the year 9999 to mean never. Rounding its nanoseconds must not give the year 10000. */
const LATEST = Date.parse("9999-12-31T23:59:59.999Z");

/** Reads a date and time with a zone. `Date` alone would guess a zone, and turn 30 February into March. */
export function parseTime(text: string, field: string): Date {
  const day = RFC_3339.exec(text.trim())?.[1];
  const time = new Date(text.trim().toUpperCase().replace(" ", "T"));
  if (day && !Number.isNaN(time.getTime()) && new Date(day).toISOString().startsWith(day)) return time;
  throw invalid(`${field} must be a date and time with a zone, such as 2030-01-31T09:00:00Z`);
}

/** A request's `expiresAt` as a column value: null for never. */
export function expiryOf(expiresAt: Timestamp | undefined): Date | null {
  if (!expiresAt) return null;
  const date = new Date(Math.min(+timestampDate(expiresAt), LATEST));
  if (date.getTime() <= Date.now()) throw invalid("expiresAt must be in the future");
  return date;
}

/** RFC 3339 in UTC, with milliseconds if there are any. */
export const formatTime = (time: Date) => time.toISOString().replace(".000Z", "Z");
