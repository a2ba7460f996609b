import { ConnectError } from "@connectrpc/connect";
import { AuthService, type GetIdentityResponse } from "../../gen/manager/v1/auth_pb.js";
import { systemClock } from "../core/clock.js";
import { MACHINE_CHALLENGE } from "../core/headers.js";
import type { Check } from "./cache.js";
import { type Checker, checkerOf, errorReporter } from "./checker.js";
import { type ManagerClient, reasonOf } from "./client.js";
import { guardOptionsError, type Requirements } from "./options.js";
import type { GetHeader } from "./unary-call.js";

/**
 * An admitted machine user.
 * @example const { machineUserId, tenantId, username, scopes } = request.identity;
 */
export type MachineIdentity = GetIdentityResponse;

/**
 * Why a request is not admitted, as an HTTP reply. 503 means that Manager gave no verdict.
 * @example { status: 403, code: "FORBIDDEN", error: "These credentials do not allow this", headers: {} }
 */
export interface HttpRefusal {
  status: 401 | 403 | 429 | 503;
  code: string;
  error: string;
  headers: Record<string, string>;
}

/**
 * Either an identity or a refusal. An admitted caller that has a rate limit also gets `headers`, for the response.
 * @example if (verdict.identity) console.log(verdict.identity.username);
 */
export type Verdict =
  | { identity: MachineIdentity; headers?: Record<string, string>; refusal?: undefined }
  | { identity?: undefined; headers?: undefined; refusal: HttpRefusal };

const REFUSALS = {
  MISSING_CREDENTIALS: { status: 401, error: "Missing Authorization header" },
  INVALID_CREDENTIALS: { status: 401, error: "Invalid machine user credentials" },
  FORBIDDEN: { status: 403, error: "These credentials do not allow this" },
  RATE_LIMITED: { status: 429, error: "Too many password attempts" },
  UNAVAILABLE: { status: 503, error: "Authentication is unavailable" },
} as const;

export function refuse(code: keyof typeof REFUSALS, header: GetHeader = () => undefined): Verdict {
  const { status, error } = REFUSALS[code];
  const headers: HttpRefusal["headers"] = {};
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

const limitHeaders = (header: GetHeader) =>
  header("x-ratelimit-limit")
    ? Object.fromEntries(
        ["limit", "remaining", "reset"].map((part) => [
          `x-ratelimit-${part}`,
          header(`x-ratelimit-${part}`) ?? "",
        ]),
      )
    : undefined;

/**
 * Turns an Authorization header into an identity, for a framework that the middleware does not fit. It never
 * throws: when Manager gives no verdict, the refusal is a 503.
 * @example
 * const { identity, refusal } = await authenticate(manager, request.headers.authorization, { scopes: ["orders"] });
 * if (refusal) return reply.code(refusal.status).headers(refusal.headers).send(refusal.error);
 */
export async function authenticate(
  client: ManagerClient,
  authorization: string | undefined,
  requirements: Requirements = {},
): Promise<Verdict> {
  try {
    const error = guardOptionsError(requirements);
    if (error) return { refusal: { status: 403, code: "FORBIDDEN", error, headers: {} } };
    const check = { authorization: authorization ?? "", requirements, alreadyCounted: false };
    const checker = checkerOf(client);
    return localVerdict(checker, check) ?? (await askManager(checker, check));
  } catch (error) {
    errorReporter()(error);
    return refuse("UNAVAILABLE");
  }
}

/** The verdict, if it needs no call to Manager. */
export function localVerdict({ cache }: Checker, check: Check): Verdict | undefined {
  const { authorization } = check;
  if (!authorization) return refuse("MISSING_CREDENTIALS");
  if (typeof authorization !== "string") return refuse("INVALID_CREDENTIALS");
  const cached = cache?.admit(check);
  if (cached) return { identity: copyOf(cached) };
  // Any other text would fail to be sent as a header, and that would look like an outage.
  return /^[\t -~]{1,4096}$/.test(authorization) ? undefined : refuse("INVALID_CREDENTIALS");
}

/** Each request gets its own copy, so that a handler which changes it cannot change the cache. */
const copyOf = ({
  $typeName,
  machineUserId,
  tenantId,
  username,
  scopes,
}: MachineIdentity): MachineIdentity => ({
  $typeName,
  machineUserId,
  tenantId,
  username,
  scopes: scopes.slice(),
});

export async function askManager({ call, cache, reportError }: Checker, check: Check): Promise<Verdict> {
  const { authorization, requirements, alreadyCounted } = check;
  const request = {
    tenant: requirements.tenant === undefined ? [] : [requirements.tenant],
    scope: requirements.scopes,
    forCache: cache !== undefined,
    alreadyCounted,
  };
  const askedAt = systemClock.leaseTime();
  try {
    const { message, header } = await call(AuthService.method.getIdentity, request, { authorization });
    if (!message.machineUserId)
      throw new Error("The reply names no machine user. Does baseUrl lead to Manager?");
    const headers = limitHeaders(header);
    if (!message.cacheTerms) return headers ? { identity: message, headers } : { identity: message };
    cache?.keep(check, message, message.cacheTerms, askedAt);
    return { identity: copyOf(message) };
  } catch (error) {
    const reason = reasonOf(error) ?? "UNAVAILABLE";
    const code = reason in REFUSALS ? (reason as keyof typeof REFUSALS) : "UNAVAILABLE";
    if (code === "UNAVAILABLE") reportError(error);
    const { metadata } = ConnectError.from(error);
    return refuse(code, (name) => metadata.get(name));
  }
}
