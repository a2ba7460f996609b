import type { Agent } from "node:http";
import { ConnectError, createClient, type Interceptor } from "@connectrpc/connect";
import { createConnectTransport } from "@connectrpc/connect-node";
import { AccessTokenService } from "../../gen/manager/v1/access_token_pb.js";
import { AuditService } from "../../gen/manager/v1/audit_pb.js";
import { AuthService } from "../../gen/manager/v1/auth_pb.js";
import { BackendService } from "../../gen/manager/v1/backend_pb.js";
import { CredentialService } from "../../gen/manager/v1/credential_pb.js";
import { DeliveryService } from "../../gen/manager/v1/delivery_pb.js";
import { ErrorDetailSchema, ErrorReason } from "../../gen/manager/v1/errors_pb.js";
import { ExecutionService } from "../../gen/manager/v1/execution_pb.js";
import { MachineUserService } from "../../gen/manager/v1/machine_user_pb.js";
import { TenantService } from "../../gen/manager/v1/tenant_pb.js";
import { TriggerService } from "../../gen/manager/v1/trigger_pb.js";
import { UsageService } from "../../gen/manager/v1/usage_pb.js";
import { createProxyCache, type ProxyCache } from "./cache.js";
import { type Lane, transportLane, undiciLane } from "./lane.js";
import { retrying } from "./retry.js";

export interface ClientOptions {
  /** Such as `http://127.0.0.1:8080`. */
  baseUrl: string;
  /** Sent as Bearer on every call that has no Authorization header of its own. */
  token?: string;
  /** The deadline of a call, with its retries. 5,000 by default. */
  timeoutMs?: number;
  /** How often a call that is safe to repeat is tried again. 2 by default. */
  retries?: number;
  /** For a private certificate authority, or limits on sockets. Node's global agent by default. */
  agent?: Agent;
  /** How many credentials the middleware caches. 10,000 by default; 0 turns the cache off. */
  cacheSize?: number;
}

/** What the middleware asks through. */
export interface Checker {
  lane: Lane;
  cache?: ProxyCache;
}

const checkers = new WeakMap<object, Checker>();

/** A program may pass a client of its own making, such as a wrapper that traces calls. That one is asked every time. */
export const checkerOf = ({ auth }: ManagerClient): Checker =>
  checkers.get(auth.getIdentity) ?? { lane: laneOver(auth) };

function laneOver(auth: ManagerClient["auth"]): Lane {
  const viaClient = async (_method: unknown, request: object, { authorization = "" } = {}) => {
    let headers: Headers | undefined;
    const onHeader = (received: Headers) => {
      headers = received;
    };
    const message = await auth.getIdentity(request, { headers: { authorization }, onHeader });
    return { message, header: (name: string) => headers?.get(name) };
  };
  return viaClient as Lane;
}

export type ManagerClient = ReturnType<typeof createManagerClient>;

/** Reports to Manager what the middleware has admitted from its cache. Call it before `process.exit`. */
export async function flushUsage(client: ManagerClient): Promise<void> {
  await checkerOf(client).cache?.flush();
}

/** A typed client for each service, over binary Connect. */
export function createManagerClient(options: ClientOptions) {
  const { baseUrl, token, timeoutMs = 5000, retries = 2, agent, cacheSize = 10_000 } = options;
  if (!Number.isSafeInteger(cacheSize) || cacheSize < 0)
    throw new TypeError('The option "cacheSize" must be a whole number, 0 or more');
  const transport = createConnectTransport({
    baseUrl,
    httpVersion: "1.1",
    defaultTimeoutMs: timeoutMs,
    nodeOptions: { agent },
    interceptors: [...(token ? [bearer(token.trim())] : []), retrying(retries)],
  });
  const auth = createClient(AuthService, transport);
  const lane = agent ? transportLane(transport) : undiciLane(baseUrl, timeoutMs, retries);
  checkers.set(auth.getIdentity, {
    lane,
    cache: cacheSize > 0 ? createProxyCache(lane, cacheSize) : undefined,
  });
  return {
    auth,
    tenants: createClient(TenantService, transport),
    machineUsers: createClient(MachineUserService, transport),
    credentials: createClient(CredentialService, transport),
    accessTokens: createClient(AccessTokenService, transport),
    backends: createClient(BackendService, transport),
    triggers: createClient(TriggerService, transport),
    executions: createClient(ExecutionService, transport),
    deliveries: createClient(DeliveryService, transport),
    usage: createClient(UsageService, transport),
    audit: createClient(AuditService, transport),
  };
}

function bearer(token: string): Interceptor {
  // Headers would refuse it too, with an error that quotes it.
  if (!/^[!-~]+$/.test(token)) throw new TypeError("The token holds characters that no token has");
  return (next) => (request) => {
    if (!request.header.has("authorization")) request.header.set("authorization", `Bearer ${token}`);
    return next(request);
  };
}

/** Why Manager refused a call. Undefined if the error is not Manager's answer, as when it cannot be reached. */
export function reasonOf(error: unknown): keyof typeof ErrorReason | undefined {
  const [detail] = ConnectError.from(error).findDetails(ErrorDetailSchema);
  return detail && (ErrorReason[detail.reason] as keyof typeof ErrorReason);
}
