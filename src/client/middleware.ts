import type { IncomingMessage, ServerResponse } from "node:http";
import { checkerOf, type ManagerClient } from "./client.js";
import { identityHeaders, isRepeated } from "./headers.js";
import { faultIn, type GuardOptions } from "./requirements.js";
import { type Identity, judge, refuse } from "./verdict.js";

declare module "http" {
  interface IncomingMessage {
    /** Set by Manager's middleware on a request that it admits. */
    identity?: Identity;
  }
}

/**
 * Middleware for Express or node:http. It answers a refusal itself. Otherwise it sets `request.identity`
 * and the identity headers, in place of any that the client sent, and calls `next`.
 */
export function requireMachineUser(client: ManagerClient, options: GuardOptions = {}) {
  const fault = client?.auth
    ? faultIn(options)
    : "The first argument must be a client from createManagerClient";
  if (fault) throw new TypeError(`requireMachineUser: ${fault}`);
  const keyHeader = options.header?.toLowerCase();

  function verdictOn({ headers, rawHeaders = [] }: IncomingMessage) {
    const name = keyHeader && headers.authorization === undefined ? keyHeader : "authorization";
    if (isRepeated(rawHeaders, name)) return refuse("INVALID_CREDENTIALS");
    const value = headers[name];
    return judge(checkerOf(client), value && name !== "authorization" ? `Bearer ${value}` : value, options);
  }

  return async (request: IncomingMessage, response: ServerResponse, next: () => void): Promise<void> => {
    const verdict = verdictOn(request);
    const { identity, refusal, headers: ofLimit } = verdict instanceof Promise ? await verdict : verdict;
    if (refusal) {
      const { headers, ...body } = refusal;
      response
        .writeHead(body.status, { ...headers, "content-type": "application/json" })
        .end(JSON.stringify(body));
      return;
    }
    const headers = identityHeaders(identity);
    // CGI-style upstreams read X_Tenant_Id as X-Tenant-Id.
    for (const name in request.headers)
      if (name.includes("_") && name.replaceAll("_", "-") in headers) delete request.headers[name];
    Object.assign(request.headers, headers);
    for (const name in ofLimit) response.setHeader(name, ofLimit[name] as string);
    request.identity = identity;
    next();
  };
}
