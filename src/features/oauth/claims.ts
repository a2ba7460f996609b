import type { Json } from "../../api/decode-json.js";
import { isObject } from "../../core/objects.js";

/** Whether text fits a pattern in which `*` matches any text. */
export function fitsPattern(pattern: string, text: string): boolean {
  const [first = "", ...rest] = pattern.split("*");
  const last = rest.pop();
  if (last === undefined) return text === first;
  if (!text.startsWith(first)) return false;
  let position = first.length;
  for (const part of rest) {
    const found = text.indexOf(part, position);
    if (found < 0) return false;
    position = found + part.length;
  }
  return text.length - last.length >= position && text.endsWith(last);
}

const isScalar = (value: unknown) => ["string", "number", "boolean"].includes(typeof value);

export const describeMismatch = (name: string, actual: unknown, wanted: unknown) =>
  `${name}: the token has ${JSON.stringify(actual)?.slice(0, 200) ?? "none"}, and the rule wants ${JSON.stringify(wanted).slice(0, 200)}`;

function mismatchesIn(wanted: Json, actual: unknown, path = ""): string[] {
  return Object.entries(wanted).flatMap(([name, choices]) => {
    const value = isObject(actual) && Object.hasOwn(actual, name) ? actual[name] : undefined;
    if (isObject(choices)) return mismatchesIn(choices, value, `${path}${name}.`);
    // If the token has a list, such as its groups, one fitting item is enough.
    const fits = (item: unknown) =>
      isScalar(item) && [choices].flat().some((choice) => fitsPattern(`${choice}`, `${item}`));
    return [value].flat().some(fits) ? [] : describeMismatch(path + name, value, choices);
  });
}

/** A line for each way in which a token's claims fail a rule, with both values. */
export function mismatches(rule: { subject: string; claims: string | null }, token: Json): string[] {
  const claims: Json = JSON.parse(rule.claims ?? "{}");
  const found = [
    ...mismatchesIn(rule.subject ? { sub: rule.subject } : {}, token),
    ...mismatchesIn(claims, token),
  ];
  // In this event, GitHub gives the repository's own identity to a run that anyone's pull request has started.
  const isFromFork =
    token.event_name === "pull_request_target" && ![claims.event_name].flat().includes("pull_request_target");
  return isFromFork
    ? [...found, 'event_name: the token has "pull_request_target", which the rule does not name']
    : found;
}
