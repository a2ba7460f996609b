import { invalid } from "../../core/errors.js";

/** OAuth's alphabet for scopes, less the comma, so that a list of them is never ambiguous. */
export function checkScopes(scopes: string[]): string[] {
  if (scopes.every((scope) => /^[!-~]+$/.test(scope) && !/[",\\]/.test(scope))) return [...new Set(scopes)];
  throw invalid("scopes must be printable ASCII, without spaces, commas, quotes or backslashes");
}
