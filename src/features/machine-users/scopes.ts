import { invalid } from "../../core/errors.js";

/** A scope may have the characters that OAuth allows, except the comma, which separates scopes in a list. */
export function checkScopes(scopes: string[]): string[] {
  if (scopes.every((scope) => /^[!-~]+$/.test(scope) && !/[",\\]/.test(scope))) return [...new Set(scopes)];
  throw invalid("scopes must be printable ASCII, without spaces, commas, quotes or backslashes");
}
