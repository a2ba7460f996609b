import { setPriority } from "node:os";
import { compareSync, getRounds, hashSync } from "bcryptjs";
import { isWeakHash, matchesWeak } from "./weak.js";

const COST = 10;

// On Linux this lowers only this thread's priority, so that token checks come first. Elsewhere it would lower the
// whole process.
try {
  if (process.platform === "linux") setPriority(10);
} catch {
  // The process is that low already, or a sandbox forbids it.
}

export const hash = (password: string): string => hashSync(password, COST);

/**
 * The hash that the password matches. A miss always takes a full bcrypt run, so timing does not reveal which
 * usernames exist.
 */
export function match({ password, hashes }: { password: string; hashes: string[] }): string | undefined {
  const found = hashes.find((candidate) =>
    (isWeakHash(candidate) ? matchesWeak : compareSync)(password, candidate),
  );
  if (!found && !hashes.some((candidate) => !isWeakHash(candidate) && getRounds(candidate) >= COST))
    hash(password);
  return found;
}
