import { invalid } from "./errors.js";

/** Parses JSON. An error gives the place, where the parser's own would quote text that may hold a secret. */
export function parseJsonText(text: string, what: string): unknown {
  try {
    return JSON.parse(text);
  } catch {
    const position = errorPosition(text);
    const lines = text.slice(0, position).split("\n");
    const fault = position === text.length ? "it ends too soon" : "unexpected text";
    throw invalid(
      `${what} is not valid JSON: ${fault} at position ${position} (line ${lines.length}, column ${(lines.at(-1)?.length ?? 0) + 1})`,
    );
  }
}

/** V8 gives no position for some errors. So this searches for the longest prefix that could still become valid JSON. */
function errorPosition(text: string): number {
  let [good, bad] = [0, text.length + 1];
  while (bad - good > 1) {
    const middle = (good + bad) >> 1;
    if (couldBecomeJson(text.slice(0, middle))) good = middle;
    else bad = middle;
  }
  return good;
}

function couldBecomeJson(start: string): boolean {
  try {
    JSON.parse(start);
    return true;
  } catch (error) {
    const { message } = error as Error;
    const position = / at position (\d+)( \(line \d+ column \d+\))?$/.exec(message)?.[1];
    return message === "Unexpected end of JSON input" || Number(position) >= start.length;
  }
}
