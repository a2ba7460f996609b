import type { Logger } from "pino";

export interface Loop {
  /** Ends the current pause, or skips the next one. */
  wake(): void;
  /** Resolves when the run under way has finished. */
  stop(): Promise<void>;
}

/** How many runs of each task have failed in this process. */
export const taskFailures = new Map<string, number>();

/**
 * Runs a background task again and again, pausing between runs unless it returns true for
 * "there is more". A streak of failures is logged once, when it begins.
 */
export function repeat(
  { name, pauseMs, log }: { name: string; pauseMs: number | (() => number); log: Logger },
  task: () => Promise<unknown>,
): Loop {
  const nextPauseMs = typeof pauseMs === "number" ? () => pauseMs : pauseMs;
  let stopped = false;
  let woken = false;
  let endPause = () => {};

  const pause = () =>
    new Promise<void>((resolve) => {
      const timer = setTimeout(resolve, woken ? 0 : nextPauseMs());
      endPause = () => {
        clearTimeout(timer);
        resolve();
      };
    });

  async function run() {
    let failing = false;
    taskFailures.set(name, taskFailures.get(name) ?? 0);
    while (!stopped) {
      woken = false;
      try {
        if ((await task()) === true) woken = true;
        if (failing) log.info({ task: name }, "background task recovered");
        failing = false;
      } catch (err) {
        if (!failing) log.error({ task: name, err }, "background task failed");
        failing = true;
        taskFailures.set(name, (taskFailures.get(name) ?? 0) + 1);
      }
      await pause();
    }
  }

  const finished = run();
  const wake = () => {
    woken = true;
    endPause();
  };
  return {
    wake,
    stop() {
      stopped = true;
      wake();
      return finished;
    },
  };
}
