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

/** Counts what the cache admits, and tells Manager every few seconds. */
export function createUsageReports(call: UnaryCall) {
  let counts = new Map<string, number>();
  let timer: NodeJS.Timeout | undefined;
  let sending = Promise.resolve();

  async function send(): Promise<void> {
    const uses = [...counts].map(([receipt, count]) => ({ receipt, count }));
    counts = new Map();
    while (uses.length > 0) {
      const some = uses.splice(0, USES_PER_CALL);
      try {
        await call(AuthService.method.reportUses, { uses: some });
      } catch (error) {
        // Only Unavailable says that Manager did not count these. Whatever is unsent waits for the next report.
        if (ConnectError.from(error).code === Code.Unavailable) uses.push(...some);
        for (const { receipt, count } of uses) counts.set(receipt, count + (counts.get(receipt) ?? 0));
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
    note(receipt: string): void {
      counts.set(receipt, (counts.get(receipt) ?? 0) + 1);
      if (timer) return;
      timer = setTimeout(flush, REPORT_EVERY_MS).unref();
      pendingFlushes.add(flush);
    },
  };
}
