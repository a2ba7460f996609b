import type { Logger } from "pino";
import type { Settlement, SettleResult } from "./settle.js";

/** Neither the URL nor the reply, since either may hold a secret. */
const causeOf = ({ outcome: { statusCode, error } }: Settlement) =>
  statusCode ? `HTTP ${statusCode}` : error;

export function logResult(log: Logger, { failed, healthChanges }: SettleResult): void {
  for (const each of healthChanges) {
    const line = { backendId: each.callback.backendId, cause: causeOf(each) };
    if (each.status === "succeeded") log.info(line, "backend recovered");
    else log.warn(line, "backend is failing");
  }
  for (const each of failed) {
    const { id: deliveryId, backendId, triggerId, attemptCount } = each.callback;
    log.warn(
      { deliveryId, backendId, triggerId, attempts: attemptCount + 1, cause: causeOf(each) },
      "delivery failed",
    );
  }
}
