import { type Logger, pino } from "pino";
import { AuthService } from "../../gen/manager/v1/auth_pb.js";
import { messageOf } from "../core/errors.js";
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

/** Only these properties: a database error's others quote the row. */
function describeError(error: unknown): unknown {
  if (!(error instanceof Error)) return error === undefined ? undefined : String(error);
  const { message, code, stack, cause } = error as NodeJS.ErrnoException;
  if (cause) return { message, cause: describeError(cause) };
  return { message, code, stack };
}

/** A line for each call, with nothing that the client wrote but its request id. */
export function logCall(log: Logger, { rpc, protocol, requestId, caller, error, ms }: Finished): void {
  const isCheck = rpc.method.parent === AuthService;
  const level = error?.reason === "INTERNAL" ? "error" : isCheck && !error ? "debug" : "info";
  if (level === "debug" && log.levelVal > 20) return;
  const line = {
    requestId,
    rpc: rpc.name,
    protocol,
    outcome: error?.reason ?? "OK",
    ms: Math.round(ms * 10) / 10,
    callerId: caller?.id,
    // In an outage every call has a cause, and its stack would add nothing.
    err: level === "error" ? error?.cause : error?.cause && messageOf(error.cause),
  };
  log[level](line, "call");
}
