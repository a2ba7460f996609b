/** Whether an object has no keys, or is missing. */
export function isEmpty(object: unknown): boolean {
  for (const _ in object as object) return false;
  return true;
}
