import type { IncomingMessage, ServerResponse } from "node:http";
import { ConnectError } from "@connectrpc/connect";
import type { GetIdentityResponse } from "../../gen/manager/v1/auth_pb.js";
import { type ManagerClient, reasonOf } from "./client.js";
import { identityHeaders } from "./identity-headers.js";

export type Identity = GetIdentityResponse;

export interface Requirements {
  /** The id or name of the only tenant to admit. */
  tenant?: string;
  /** Scopes that the machine user must all hold. */
  scopes?: string[];
}

/** Why a request is not admitted, as an HTTP reply. 503 means that Manager gave no verdict. */
export interface Refusal {
  status: 401 | 403 | 429 | 503;
  code: string;
  error: string;
  headers: Record<string, string>;
}

export type Verdict =
  { identity: Identity; refusal?: undefined } | { identity?: undefined; refusal: Refusal };

declare module "http" {
  interface IncomingMessage {
    /** Set by Manager's middleware on a request that it admits. */
    identity?: Identity;
  }
}

const refusals = {
  MISSING_CREDENTIALS: { status: 401, error: "Missing Authorization header" },
  INVALID_CREDENTIALS: { status: 401, error: "Invalid machine user credentials" },
  FORBIDDEN: { status: 403, error: "These credentials do not allow this" },
  RATE_LIMITED: { status: 429, error: "Too many password attempts" },
  UNAVAILABLE: { status: 503, error: "Authentication is unavailable" },
} as const;

function refuse(code: keyof typeof refusals, retryAfter = "1"): Verdict {
  const { status, error } = refusals[code];
  const headers: Refusal["headers"] = {};
  if (status === 401) headers["www-authenticate"] = 'Bearer realm="manager", Basic realm="manager"';
  if (status > 403) headers["retry-after"] = retryAfter;
  return { refusal: { status, code, error, headers } };
}

/** Turns an Authorization header into an identity. It never throws, and admits only on Manager's word. */
export async function authenticate(
  client: ManagerClient,
  authorization: string | undefined,
  { tenant, scopes }: Requirements = {},
): Promise<Verdict> {
  if (!authorization) return refuse("MISSING_CREDENTIALS");
  // Anything else would fail on the way, and look like an outage.
  if (!/^[\t -~]{1,4096}$/.test(authorization)) return refuse("INVALID_CREDENTIALS");
  try {
    const request = { tenant: tenant === undefined ? [] : [tenant], scope: scopes };
    const identity = await client.auth.getIdentity(request, { headers: { authorization } });
    // An empty 200 from something that is not Manager decodes as an empty identity.
    return identity.machineUserId ? { identity } : refuse("UNAVAILABLE");
  } catch (error) {
    const reason = reasonOf(error) ?? "UNAVAILABLE";
    const retryAfter = ConnectError.from(error).metadata.get("retry-after") ?? undefined;
    return refuse(reason in refusals ? (reason as keyof typeof refusals) : "UNAVAILABLE", retryAfter);
  }
}

/**
 * Middleware for Express or node:http. It answers a refusal itself. Otherwise it sets `request.identity`
 * and the identity headers, in place of any that the client sent, and calls `next`.
 */
export function requireMachineUser(client: ManagerClient, requirements?: Requirements) {
  return async (request: IncomingMessage, response: ServerResponse, next: () => void): Promise<void> => {
    const { identity, refusal } = await authenticate(client, request.headers.authorization, requirements);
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
      if (name.replaceAll("_", "-") in headers) delete request.headers[name];
    Object.assign(request.headers, headers);
    request.identity = identity;
    next();
  };
}
