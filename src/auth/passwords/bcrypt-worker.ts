import { setPriority } from "node:os";
import { compareSync, getRounds, hashSync } from "bcryptjs";
import { isWeakHash, matchesWeak } from "./weak.js";

const COST = 10;

// On Linux this lowers the one thread, so that token checks win the CPU. Elsewhere it would lower the process.
try {
  if (process.platform === "linux") setPriority(10);
} catch {
  // The process is that low already, or a sandbox forbids it.
}

export const hash = (password: string): string => hashSync(password, COST);

/** The hash that the password matches. A miss never costs less than our own cost, so it reveals no username. */
export function match({ password, hashes }: { password: string; hashes: string[] }): string | undefined {
  const found = hashes.find((candidate) =>
    (isWeakHash(candidate) ? matchesWeak : compareSync)(password, candidate),
  );
  if (!found && !hashes.some((candidate) => !isWeakHash(candidate) && getRounds(candidate) >= COST))
    hash(password);
  return found;
}
