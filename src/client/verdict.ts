import { ConnectError } from "@connectrpc/connect";
import { AuthService, type GetIdentityResponse } from "../../gen/manager/v1/auth_pb.js";
import { type Checker, checkerOf, type ManagerClient, reasonOf } from "./client.js";
import { MACHINE_CHALLENGE } from "./headers.js";
import type { Header } from "./lane.js";
import { faultIn, type Requirements } from "./requirements.js";

export type Identity = GetIdentityResponse;

/** Why a request is not admitted, as an HTTP reply. 503 means that Manager gave no verdict. */
export interface Refusal {
  status: 401 | 403 | 429 | 503;
  code: string;
  error: string;
  headers: Record<string, string>;
}

/** An admitted caller that has a rate limit also gets `headers`, for the response. */
export type Verdict =
  | { identity: Identity; headers?: Record<string, string>; refusal?: undefined }
  | { identity?: undefined; headers?: undefined; refusal: Refusal };

const refusals = {
  MISSING_CREDENTIALS: { status: 401, error: "Missing Authorization header" },
  INVALID_CREDENTIALS: { status: 401, error: "Invalid machine user credentials" },
  FORBIDDEN: { status: 403, error: "These credentials do not allow this" },
  RATE_LIMITED: { status: 429, error: "Too many password attempts" },
  UNAVAILABLE: { status: 503, error: "Authentication is unavailable" },
} as const;

export function refuse(code: keyof typeof refusals, header: Header = () => undefined): Verdict {
  const { status, error } = refusals[code];
  const headers: Refusal["headers"] = {};
  if (status === 401) headers["www-authenticate"] = MACHINE_CHALLENGE;
  if (status > 403) headers["retry-after"] = header("retry-after") ?? "1";
  // The operator finds the cause in Manager's log by this id.
  const requestId = header("x-request-id");
  if (requestId) headers["x-request-id"] = requestId;
  const limits = limitHeaders(header);
  return {
    refusal: {
      status,
      code,
      error: limits ? "Rate limit exceeded" : error,
      headers: { ...headers, ...limits },
    },
  };
}

const limitHeaders = (header: Header) =>
  header("x-ratelimit-limit")
    ? Object.fromEntries(
        ["limit", "remaining", "reset"].map((part) => [
          `x-ratelimit-${part}`,
          header(`x-ratelimit-${part}`) ?? "",
        ]),
      )
    : undefined;

/** Turns an Authorization header into an identity. It never throws, and admits only on Manager's word. */
export async function authenticate(
  client: ManagerClient,
  authorization: string | undefined,
  requirements: Requirements = {},
): Promise<Verdict> {
  try {
    const fault = faultIn(requirements);
    if (fault) return { refusal: { status: 403, code: "FORBIDDEN", error: fault, headers: {} } };
    return await judge(checkerOf(client), authorization, requirements);
  } catch {
    return refuse("UNAVAILABLE");
  }
}

/** A verdict from the cache comes without a promise, and so without a wait. */
export function judge(
  checker: Checker,
  authorization: unknown,
  requirements: Requirements,
): Verdict | Promise<Verdict> {
  if (!authorization) return refuse("MISSING_CREDENTIALS");
  if (typeof authorization !== "string") return refuse("INVALID_CREDENTIALS");
  const cached = checker.cache?.admit(authorization, requirements);
  if (cached) return { identity: copyOf(cached) };
  // Anything else would fail on the way, and look like an outage.
  if (!/^[\t -~]{1,4096}$/.test(authorization)) return refuse("INVALID_CREDENTIALS");
  return ask(checker, authorization, requirements);
}

/** What one request does to its identity must not reach the next. */
const copyOf = ({ $typeName, machineUserId, tenantId, username, scopes }: Identity): Identity => ({
  $typeName,
  machineUserId,
  tenantId,
  username,
  scopes: scopes.slice(),
});

async function ask(
  { lane, cache }: Checker,
  authorization: string,
  requirements: Requirements,
): Promise<Verdict> {
  const { tenant, scopes } = requirements;
  const request = {
    tenant: tenant === undefined ? [] : [tenant],
    scope: scopes,
    forCache: cache !== undefined,
  };
  const askedAt = performance.now();
  try {
    const { message, header } = await lane(AuthService.method.getIdentity, request, { authorization });
    // An empty 200 from something that is not Manager decodes as an empty identity.
    if (!message.machineUserId) return refuse("UNAVAILABLE");
    const headers = limitHeaders(header);
    if (!message.cacheTerms) return headers ? { identity: message, headers } : { identity: message };
    cache?.keep(authorization, requirements, message, message.cacheTerms, askedAt);
    return { identity: copyOf(message) };
  } catch (error) {
    const reason = reasonOf(error) ?? "UNAVAILABLE";
    const { metadata } = ConnectError.from(error);
    return refuse(reason in refusals ? (reason as keyof typeof refusals) : "UNAVAILABLE", (name) =>
      metadata.get(name),
    );
  }
}
