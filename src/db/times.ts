const ISO = /^(\d{4}-\d\d-\d\d) (\d\d:\d\d:\d\d(?:\.\d+)?)([+-]\d\d)(:\d\d)?$/;

export const TIMESTAMPTZ = 1184;

/** Reads a stored time. One that cannot be read counts as long past, so that it never means "never expires". */
export function readTime(text: string): Date {
  const [, day, time, hours, minutes = ":00"] = ISO.exec(text) ?? [];
  return new Date(Date.parse(`${day}T${time}${hours}${minutes}`) || 0);
}
