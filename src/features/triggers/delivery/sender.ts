import { createHmac } from "node:crypto";
import type { Dispatcher } from "undici";
import Agent from "undici/lib/dispatcher/agent.js";
import { messageOf } from "../../../core/errors.js";
import { type AllowList, checkCallbackUrl, guardedLookup } from "../../backends/address-guard.js";
import { openToken, type Vault } from "../../backends/vault.js";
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
  // Node gives each of a name's addresses 250 ms, and so can reach none that is far away.
  const autoSelectFamilyAttemptTimeout = Math.max(250, Math.round(timeoutMs / 5));
  const agent = new Agent({
    connect: {
      lookup: guardedLookup(allow),
      timeout: timeoutMs,
      autoSelectFamily: true,
      autoSelectFamilyAttemptTimeout,
    },
    headersTimeout: 0,
    bodyTimeout: 0,
  });

  function requestOf(callback: Callback, token: string | null): Dispatcher.DispatchOptions {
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
      ...(token && { authorization: `Bearer ${token}` }),
    };
    return { origin, path: pathname + search, method: "POST", headers, body };
  }

  return {
    timeoutMs,
    async send(callback: Callback): Promise<Outcome> {
      const startedAt = new Date();
      const start = performance.now();
      let reply: Reply;
      try {
        const token = callback.callbackToken && openToken(vault, callback.callbackToken);
        reply = await exchange(agent, requestOf(callback, token), timeoutMs);
        if (token) reply.responseBody = without(token, reply.responseBody);
      } catch (error) {
        reply = {
          statusCode: null,
          responseBody: "",
          error: storable(messageOf(error).slice(0, KEPT_BYTES)),
        };
      }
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

type Reply = Omit<Outcome, "startedAt" | "durationMs">;

/** Posts, and keeps the start of the reply. Streams and abort signals would cost as much again as the call. */
const exchange = (agent: Dispatcher, request: Dispatcher.DispatchOptions, timeoutMs: number) =>
  new Promise<Reply>((resolve, reject) => {
    let head: { statusCode: number; retryAfter?: string } | undefined;
    let start = Buffer.alloc(0);
    let controller: Dispatcher.DispatchController | undefined;
    let stopped: Error | undefined;

    /** Once there is a status, it decides. A body that breaks off or never ends does not change the outcome. */
    function end(error?: Error) {
      clearTimeout(timer);
      if (head)
        resolve({ ...head, responseBody: storable(start.toString("utf8", 0, KEPT_BYTES)), error: "" });
      else reject(error);
    }
    function stop(reason: string) {
      stopped = new Error(reason);
      end(stopped);
      controller?.abort(stopped);
    }
    const timer = setTimeout(() => stop(`Timed out after ${timeoutMs} ms`), timeoutMs);

    agent.dispatch(request, {
      onRequestStart(started) {
        controller = started;
        if (stopped) started.abort(stopped);
      },
      onResponseStart(_controller, statusCode, headers) {
        if (statusCode >= 200) head = { statusCode, retryAfter: headers["retry-after"]?.toString() };
      },
      onResponseData(_controller, chunk) {
        start = Buffer.concat([start, chunk]);
        if (start.length > KEPT_BYTES) stop("The rest of the reply is not kept");
      },
      onResponseEnd: () => end(),
      onResponseError: (_controller, error) => end(error),
    });
  });

/** A gateway may quote the token in its reply, which viewers can read. The kept part may end in the middle of it. */
function without(token: string, reply: string): string {
  const text = reply.replaceAll(token, "[callbackToken]");
  for (let length = Math.min(token.length, text.length); length >= 4; length--)
    if (text.endsWith(token.slice(0, length))) return `${text.slice(0, -length)}[callbackToken]`;
  return text;
}

const storable = (text: string) => text.toWellFormed().replaceAll("\0", "\uFFFD");
