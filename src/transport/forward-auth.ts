import {
  AuthService,
  GetIdentityRequestSchema,
  type GetIdentityResponse,
} from "../../gen/manager/v1/auth_pb.js";
import { emptyMessage } from "../api/fields.js";
import type { Rpc } from "../api/rpcs.js";
import { ApiError } from "../core/errors.js";
import { identityHeaders } from "../core/headers.js";
import type { CallPath } from "./call.js";
import { type Endpoint, isStream, type Request, send } from "./http/exchange.js";

export const isForwardAuth = (path: string) =>
  path === "/api/forward-auth" || path.startsWith("/api/forward-auth/");

/** GetIdentity for proxies that ask with the guarded request's own method, path and headers. */
export function forwardAuth(rpcs: Rpc[], calls: CallPath): Endpoint {
  const rpc = rpcs.find(({ method }) => method === AuthService.method.getIdentity) as Rpc;

  return async (exchange) => {
    // A proxy may pass on Content-Length without the body. The next request would then be taken for it.
    const { request, response } = exchange;
    if (!isStream(response) && announcesBody(request)) response.setHeader("connection", "close");
    try {
      const { reply } = await calls.call(rpc, "forward-auth", exchange, () => requirements(exchange.query));
      send(exchange, 200, identityHeaders(reply as GetIdentityResponse), "");
    } catch (thrown) {
      const { status, message, headers } = ApiError.from(thrown);
      // nginx turns any other 4xx into a 500. Only those who set a rate limit need to teach it the 429.
      const isPassedOn = status === 401 || status >= 500 || "x-ratelimit-limit" in headers;
      throw isPassedOn ? thrown : new ApiError("FORBIDDEN", message, { headers });
    }
  };
}

const announcesBody = ({ headers }: Request) =>
  Number(headers["content-length"]) > 0 || "transfer-encoding" in headers;

/**
 * Some proxies join the guarded client's query to their own, on either side and even with a second
 * question mark. Every value counts, so the client can only add to what is required of it. An unknown
 * name may be the client's, and cannot be refused; so the likely misspellings of ours count as ours.
 */
function requirements(query: string) {
  const request = emptyMessage(GetIdentityRequestSchema);
  if (query === "") return request;
  for (const [name, value] of new URLSearchParams(query.replaceAll("?", "&"))) {
    if (/^(amp;)?\s*tenants?([-_]?(id|name))?(\[\d*\])?\s*$/i.test(name)) request.tenant.push(value);
    if (/^(amp;)?\s*scopes?(\[\d*\])?\s*$/i.test(name)) request.scope.push(...value.split(/[ ,]+/));
  }
  return request;
}
