import { Code, ConnectError } from "@connectrpc/connect";
import { AuthService } from "../../gen/manager/v1/auth_pb.js";
import type { UnaryCall } from "./unary-call.js";

const REPORT_EVERY_MS = 4000;
const USES_PER_CALL = 300;

/** The flushes that are due, in all clients. A program that ends by itself makes them first. */
const pendingFlushes = new Set<() => unknown>();
process.on("beforeExit", () => {
  for (const flush of pendingFlushes) flush();
});

/** The requests that were admitted, and those that were over the rate limit. */
interface Counts {
  count: number;
  limited: number;
}

/** Counts what the cache decides, and tells Manager every few seconds. */
export function createUsageReports(call: UnaryCall) {
  let counts = new Map<string, Counts>();
  let timer: NodeJS.Timeout | undefined;
  let sending = Promise.resolve();

  function countsOf(receipt: string): Counts {
    const found = counts.get(receipt) ?? { count: 0, limited: 0 };
    counts.set(receipt, found);
    return found;
  }

  async function send(): Promise<void> {
    const uses = [...counts].map(([receipt, each]) => ({ receipt, ...each }));
    counts = new Map();
    while (uses.length > 0) {
      const some = uses.splice(0, USES_PER_CALL);
      try {
        await call(AuthService.method.reportUses, { uses: some });
      } catch (error) {
        // Only Unavailable says that Manager did not count these. Whatever is unsent waits for the next report.
        if (ConnectError.from(error).code === Code.Unavailable) uses.push(...some);
        for (const { receipt, count, limited } of uses) {
          countsOf(receipt).count += count;
          countsOf(receipt).limited += limited;
        }
        return;
      }
    }
  }

  function flush(): Promise<void> {
    clearTimeout(timer);
    timer = undefined;
    pendingFlushes.delete(flush);
    sending = sending.then(send);
    return sending;
  }

  return {
    flush,
    note(receipt: string, outcome: keyof Counts): void {
      countsOf(receipt)[outcome]++;
      if (timer) return;
      timer = setTimeout(flush, REPORT_EVERY_MS).unref();
      pendingFlushes.add(flush);
    },
  };
}
