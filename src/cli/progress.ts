import { SECOND } from "../core/duration.js";

/** Shows how far long work has got, on standard error: in place at a terminal, and now and then in a log. */
export function startProgress() {
  const { isTTY } = process.stderr;
  const everyMs = isTTY ? 200 : 3 * SECOND;
  let dueAt = performance.now() + SECOND;
  let isShown = false;
  return {
    show(text: string): void {
      if (performance.now() < dueAt) return;
      dueAt = performance.now() + everyMs;
      isShown = true;
      process.stderr.write(isTTY ? `\r${text}\x1b[K` : `${text}\n`);
    },
    end(): void {
      if (isTTY && isShown) process.stderr.write("\r\x1b[K");
    },
  };
}
