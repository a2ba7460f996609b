import type { IncomingMessage, ServerResponse } from "node:http";
import { setImmediate as nextTurn } from "node:timers/promises";
import { verdictOnRequest } from "./authenticate.js";
import { checkerOf } from "./checker.js";
import type { ManagerClient } from "./client.js";
import { type GuardOptions, guardOptionsError } from "./options.js";
import { setIdentityHeaders } from "./request-headers.js";
import type { HttpRefusal, MachineIdentity } from "./verdict.js";

declare module "http" {
  interface IncomingMessage {
    /** Set by Manager's middleware on a request that it admits. */
    identity?: MachineIdentity;
  }
}

/**
 * Middleware for Express or node:http. It answers a refusal itself. Otherwise it sets `request.identity` and the
 * identity headers, and calls `next`. The middleware never throws or rejects: errors go to the client's `onError`.
 * @example
 * app.use(requireMachineUser(manager, { tenant: "default" }));
 * app.post("/refunds", requireMachineUser(manager, { scopes: ["refunds"] }), refund);
 * @throws TypeError at set-up, if an option is unknown or has the wrong type.
 */
export function requireMachineUser(client: ManagerClient, options: GuardOptions = {}) {
  const error = client?.auth
    ? guardOptionsError(options)
    : "The first argument must be a client from createManagerClient";
  if (error) throw new TypeError(`requireMachineUser: ${error}`);

  return async (request: IncomingMessage, response: ServerResponse, next: () => void): Promise<void> => {
    const checker = checkerOf(client);
    try {
      const { identity, refusal, headers } = await verdictOnRequest(checker, request, options);
      // The requests of one turn of the event loop go on together, so their replies are written in a burst. A peer on
      // the same host is then woken once and not for each reply, which gives 50% more requests a second.
      await nextTurn();
      // Something else, such as a time-out, may have answered while Manager was being asked.
      if (response.headersSent) return;
      if (refusal) return sendRefusal(response, refusal);
      setIdentityHeaders(request, identity);
      for (const header in headers) response.setHeader(header, headers[header] as string);
      request.identity = identity;
      next();
    } catch (thrown) {
      checker.reportError(thrown);
      abandon(response);
    }
  };
}

function sendRefusal(response: ServerResponse, { status, code, error, headers }: HttpRefusal): void {
  const body = JSON.stringify({ status, code, error });
  response.writeHead(status, {
    ...headers,
    "content-type": "application/json",
    "content-length": Buffer.byteLength(body),
  });
  response.end(body);
}

/** Ends a response after a fault in the guard or in `next`, so that its caller does not wait for ever. */
function abandon(response: ServerResponse): void {
  try {
    if (!response.headersSent) response.writeHead(500).end();
    else if (!response.writableEnded) response.destroy();
  } catch {
    // It is no Node response, and the first fault has been reported.
  }
}
