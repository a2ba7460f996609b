import { createHmac } from "node:crypto";
import { Agent, type Dispatcher } from "undici";
import { messageOf } from "../../../core/errors.js";
import { type AllowList, checkCallbackUrl, guardedLookup } from "../../backends/address-guard.js";
import type { Vault } from "../../backends/vault.js";
import type { Callback } from "./callbacks.js";

const KEPT_BYTES = 1024;

export interface Outcome {
  startedAt: Date;
  durationMs: number;
  statusCode: number | null;
  responseBody: string;
  error: string;
  retryAfter?: string;
}

export type Sender = ReturnType<typeof createSender>;

/** Makes one attempt at a callback. Whatever goes wrong is part of the outcome. Redirects are not followed. */
export function createSender({
  allow,
  vault,
  timeoutMs,
}: {
  allow: AllowList;
  vault: Vault;
  timeoutMs: number;
}) {
  const agent = new Agent({ connect: { lookup: guardedLookup(allow), timeout: timeoutMs } });

  function post(callback: Callback, signal: AbortSignal) {
    const { id, body, callbackUrl, secret, previousSecret, previousSecretEndsAt } = callback;
    if (!callbackUrl || !secret)
      throw new Error("Not sent: the backend or its machine user is disabled or deleted");
    // Again, because a literal address gets no look-up, and the allow list may have shrunk since registration.
    const { origin, pathname, search } = checkCallbackUrl(allow, callbackUrl);
    const overlapping = previousSecret && Number(previousSecretEndsAt) > Date.now() ? [previousSecret] : [];
    const timestamp = String(Math.floor(Date.now() / 1000));
    const signatures = [secret, ...overlapping].map((each) =>
      sign(vault.open(each), `${id}.${timestamp}.${body}`),
    );
    const headers = {
      "content-type": "application/json",
      "user-agent": "machine-manager",
      "webhook-id": id,
      "webhook-timestamp": timestamp,
      "webhook-signature": signatures.join(" "),
    };
    return agent.request({ origin, path: pathname + search, method: "POST", headers, body, signal });
  }

  return {
    async send(callback: Callback): Promise<Outcome> {
      const startedAt = new Date();
      const start = performance.now();
      const deadline = new AbortController();
      const timer = setTimeout(() => deadline.abort(new Error(`Timed out after ${timeoutMs} ms`)), timeoutMs);
      let reply: Omit<Outcome, "startedAt" | "durationMs">;
      try {
        const { statusCode, headers, body } = await post(callback, deadline.signal);
        const retryAfter = headers["retry-after"]?.toString();
        reply = { statusCode, responseBody: await readStart(body), error: "", retryAfter };
      } catch (error) {
        reply = {
          statusCode: null,
          responseBody: "",
          error: storable(messageOf(error).slice(0, KEPT_BYTES)),
        };
      }
      clearTimeout(timer);
      return { startedAt, durationMs: Math.round(performance.now() - start), ...reply };
    },
    close: () => agent.destroy(),
  };
}

/** A Standard Webhooks signature. The `standardwebhooks` package hashes in JavaScript; the tests verify with it. */
function sign(secret: string, content: string): string {
  const key = Buffer.from(secret.slice("whsec_".length), "base64");
  return `v1,${createHmac("sha256", key).update(content).digest("base64")}`;
}

async function readStart(body: Dispatcher.ResponseData["body"]): Promise<string> {
  let start = Buffer.alloc(0);
  try {
    for await (const chunk of body) {
      start = Buffer.concat([start, chunk]);
      if (start.length > KEPT_BYTES) break;
    }
  } catch {
    // The status has decided the outcome. A body that breaks off or never ends does not change it.
  }
  return storable(start.toString("utf8", 0, KEPT_BYTES));
}

const storable = (text: string) => text.toWellFormed().replaceAll("\0", "\uFFFD");
