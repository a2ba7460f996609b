import { ApiError, type Reason } from "../../core/errors.js";

const SHOWN = 20;

export function importFailure(reason: Reason, problems: string[]): ApiError {
  const more = problems.length > SHOWN ? ["and more"] : [];
  return new ApiError(reason, ["Nothing was imported:", ...problems.slice(0, SHOWN), ...more].join("\n"));
}

/** Reads every item of an import, or throws one error that lists the bad ones, each by its place. */
export function readAll<Item, Result>(
  items: Item[],
  placeOf: (item: Item, index: number) => string,
  read: (item: Item) => Result,
): Result[] {
  const results: Result[] = [];
  const problems: string[] = [];
  for (const [index, item] of items.entries()) {
    try {
      results.push(read(item));
    } catch (error) {
      if (problems.push(`${placeOf(item, index)}: ${ApiError.from(error).message}`) > SHOWN) break;
    }
  }
  if (problems.length > 0) throw importFailure("INVALID_REQUEST", problems);
  return results;
}

export const byLine = ({ line }: { line: number }) => `line ${line}`;
