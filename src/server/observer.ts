import type { Logger } from "pino";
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
): Observer {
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
    finished(call) {
      const { rpc, refusal } = call;
      metrics.observeCall(call);
      if (rpc.isCheck && !call.alreadyCounted) meter(call);
      if (refusal) refused({ ...call, refusal });
      else logCall(log, call);
    },
  };
}
