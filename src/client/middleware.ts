import type { IncomingMessage, ServerResponse } from "node:http";
import { isRepeated } from "../core/headers.js";
import { checkerOf } from "./checker.js";
import type { ManagerClient } from "./client.js";
import { type GuardOptions, guardOptionsError } from "./options.js";
import { setIdentityHeaders } from "./request-headers.js";
import { askManager, type HttpRefusal, localVerdict, type MachineIdentity, refuse } from "./verdict.js";

declare module "http" {
  interface IncomingMessage {
    /** Set by Manager's middleware on a request that it admits. */
    identity?: MachineIdentity;
  }
}

/** Marks a request that a guard has admitted, so that a second guard spends no second permit. */
const ADMITTED = Symbol("admitted");

type Marked = { [ADMITTED]?: { manager: unknown; authorization: string } };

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
  const keyHeader = options.header?.toLowerCase();

  return async (request: IncomingMessage, response: ServerResponse, next: () => void): Promise<void> => {
    const checker = checkerOf(client);
    try {
      const { manager } = checker;
      const name = keyHeader && request.headers.authorization === undefined ? keyHeader : "authorization";
      const value = request.headers[name] ?? "";
      const authorization = value && name !== "authorization" ? `Bearer ${value}` : (value as string);
      const earlier = (request as Marked)[ADMITTED];
      const alreadyCounted = earlier?.authorization === authorization && earlier.manager === manager;
      const check = { authorization, requirements: options, alreadyCounted };
      const { identity, refusal, headers } = isRepeated(request.rawHeaders ?? [], name)
        ? refuse("INVALID_CREDENTIALS")
        : (localVerdict(checker, check) ?? (await askManager(checker, check)));

      // Something else, such as a time-out, may have answered while Manager was being asked.
      if (response.headersSent) return;
      if (refusal) return sendRefusal(response, refusal);
      setIdentityHeaders(request, identity);
      for (const header in headers) response.setHeader(header, headers[header] as string);
      request.identity = identity;
      (request as Marked)[ADMITTED] = { manager, authorization };
      next();
    } catch (thrown) {
      checker.reportError(thrown);
      abandon(response);
    }
  };
}

function sendRefusal(response: ServerResponse, { headers, ...body }: HttpRefusal): void {
  response.writeHead(body.status, { ...headers, "content-type": "application/json" });
  response.end(JSON.stringify(body));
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
