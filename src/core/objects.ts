/** Whether an object has no keys, or is missing. */
export function isEmpty(object: unknown): boolean {
  for (const _ in object as object) return false;
  return true;
}

/** Whether a value is a JSON object, and not a list or null. */
export const isObject = (value: unknown): value is Record<string, unknown> =>
  typeof value === "object" && value !== null && !Array.isArray(value);
