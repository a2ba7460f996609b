import { type Logger, pino } from "pino";
import { messageOf } from "../core/errors.js";
import { currentTraceId } from "../core/tracing.js";
import type { Finished } from "../transport/call.js";

/** JSON lines on standard error. */
export const createLog = (level: string): Logger =>
  pino(
    {
      level,
      timestamp: pino.stdTimeFunctions.isoTime,
      formatters: { level: (label) => ({ level: label }) },
      serializers: { err: describeError },
    },
    pino.destination({ dest: 2, sync: true }),
  );

/** Logs only these properties, because the others of a database error can quote a row. */
function describeError(error: unknown): unknown {
  if (!(error instanceof Error)) return error === undefined ? undefined : String(error);
  const { message, code, stack, cause } = error as NodeJS.ErrnoException;
  if (cause) return { message, cause: describeError(cause) };
  return { message, code, stack };
}

/** What every call's line has: nothing that the client wrote but its request id. */
export const lineOf = ({ requestId, rpc, protocol, error, ms }: Partial<Finished>) => ({
  requestId,
  traceId: currentTraceId(),
  rpc: rpc?.name,
  protocol,
  outcome: error?.reason ?? (rpc && "OK"),
  ms: ms && Math.round(ms * 10) / 10,
});

/** A line for a call whose caller was not refused. */
export function logCall(log: Logger, call: Finished): void {
  const { rpc, caller, error } = call;
  const level = error?.reason === "INTERNAL" ? "error" : rpc.isCheck && !error ? "debug" : "info";
  if (level === "debug" && log.levelVal > 20) return;
  const line = {
    ...lineOf(call),
    callerId: caller?.id,
    // In an outage every call has a cause, and its stack would add nothing.
    err: level === "error" ? error?.cause : error?.cause && messageOf(error.cause),
  };
  log[level](line, "call");
}
