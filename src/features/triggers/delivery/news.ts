import type { Logger } from "pino";
import type { News, Settlement } from "./settle.js";

/** Neither the URL nor the reply, since either may hold a secret. */
const causeOf = ({ outcome: { statusCode, error } }: Settlement) =>
  statusCode ? `HTTP ${statusCode}` : error;

export function logNews(log: Logger, { failed, turned }: News): void {
  for (const each of turned) {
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
