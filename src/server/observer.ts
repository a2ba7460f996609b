import type { Logger } from "pino";
import type { ReceiptSubject } from "../auth/receipts.js";
import type { RefusalRecorder } from "../features/refusals/recorder.js";
import type { UsageMeter } from "../features/usage/meter.js";
import type { Finished, Observer } from "../transport/call.js";
import { logCall } from "./log.js";
import type { Metrics } from "./metrics.js";
import { createRefusalLog } from "./refusal-log.js";

/** Tells the metrics, the log, the usage meter and the record of refusals of each call. */
export function createObserver(
  metrics: Metrics,
  usage: UsageMeter,
  refusals: RefusalRecorder,
  log: Logger,
): Observer & { limitedByProxy(owner: ReceiptSubject, count: number): void } {
  const logRefusal = createRefusalLog(log);

  function meter({ caller, refusal, error }: Finished): void {
    const machine = refusal ? refusal.owner : error ? undefined : caller;
    if (machine?.type !== "machine_user") return;
    usage.count(machine, !refusal ? "admitted" : refusal.cause === "limited" ? "limited" : "refused");
  }

  const refused: Observer["refused"] = (request) => {
    metrics.observeRefusal(request.refusal.cause);
    refusals.record(request.refusal, request.requestId);
    logRefusal(request);
  };

  return {
    refused,
    limitedByProxy(owner, count) {
      usage.count(owner, "limited", count);
      metrics.observeRefusal("limited", count);
      // A receipt holds only ids. The recorder looks up the names.
      refusals.record({ cause: "limited", owner: { ...owner, type: "machine_user" } }, "", count);
    },
    finished(call) {
      const { rpc, refusal } = call;
      metrics.observeCall(call);
      if (rpc.isCheck && !call.alreadyCounted) meter(call);
      if (refusal) refused({ ...call, refusal });
      else logCall(log, call);
    },
  };
}
