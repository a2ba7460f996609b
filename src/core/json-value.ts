import { invalid } from "./errors.js";

/** In protobuf each level of JSON takes 3 nested messages, and protobuf runtimes refuse more than 100. */
const MAX_JSON_DEPTH = 30;

/** Refuses JSON that would not come out of protobuf as it went in. */
export function checkJson(name: string, json: unknown, depth = 0): void {
  if (typeof json === "number" && !(Math.abs(json) <= Number.MAX_SAFE_INTEGER)) {
    throw invalid(`${name} holds a number beyond 2^53, which would lose digits. Send it as a string`);
  }
  if (typeof json === "string" && !json.isWellFormed()) throw invalid(`${name} cannot hold a lone surrogate`);
  if (typeof json !== "object" || json === null) return;
  if (depth === MAX_JSON_DEPTH) throw invalid(`${name} may be nested ${MAX_JSON_DEPTH} deep at most`);
  for (const [key, value] of Object.entries(json)) {
    if (key === "__proto__") throw invalid(`${name} cannot hold the key __proto__`);
    checkJson(name, key);
    checkJson(name, value, depth + 1);
  }
}
