import type { Message } from "@bufbuild/protobuf";
import { Access } from "../../gen/manager/v1/options_pb.js";
import type { Json } from "../api/decode-json.js";
import type { Call } from "../api/handlers.js";
import type { Rpc } from "../api/rpcs.js";
import type { Authenticator } from "../auth/authenticator.js";
import { parseAuthorization } from "../auth/authorization-header.js";
import type { Caller, Identity } from "../auth/caller.js";
import { authorize } from "../auth/policy.js";
import { type Refusal, refusal, throwIfThrottled } from "../auth/refusals.js";
import type { Awaitable } from "../core/awaitable.js";
import { ApiError, deadlineExceeded } from "../core/errors.js";
import { isRepeated, MACHINE_CHALLENGE } from "../core/headers.js";
import type { Exchange } from "./http/exchange.js";

export type Protocol = "rest" | "connect" | "grpc" | "grpc-web" | "graphql" | "forward-auth";

/** A call that has ended, for the log and the metrics. */
export interface Finished {
  rpc: Rpc;
  protocol: Protocol;
  requestId: string;
  caller: Caller;
  refusal: Refusal | undefined;
  alreadyCounted: boolean | undefined;
  error: ApiError | undefined;
  ms: number;
}

export interface Observer {
  finished(call: Finished): void;
  /** A request that was refused before it became a call. */
  refused(request: Pick<Finished, "protocol" | "requestId"> & { refusal: Refusal }): void;
}

export type CallPath = ReturnType<typeof createCallPath>;

export function createCallPath(auth: Authenticator, observer: Observer) {
  function identify({ request }: Exchange): Awaitable<Identity | Refusal> {
    const header = request.headers.authorization;
    if (isRepeated(request.rawHeaders, "authorization")) return refusal("malformed");
    if (!header) return refusal("missing");
    const presented = parseAuthorization(header);
    return presented ? auth.verify(presented) : refusal("malformed");
  }

  return {
    /** For an endpoint that wants a caller before it knows which calls to make. */
    async authenticate(exchange: Exchange, protocol: Protocol): Promise<void> {
      const verdict = await identify(exchange);
      if (verdict.type !== "refusal") return;
      observer.refused({ protocol, requestId: exchange.id, refusal: verdict });
      throw unauthenticated(verdict, Access.VIEWER);
    },

    /**
     * The one way into a handler, for every protocol: authenticate, authorize, read, validate, handle.
     * `read` comes late so that a refused caller's body is never read. Throws only ApiError.
     */
    async call(
      rpc: Rpc,
      protocol: Protocol,
      exchange: Exchange,
      read: () => Awaitable<Message>,
    ): Promise<{ reply: Json; existed: boolean }> {
      const start = performance.now();
      const call: Call = { caller: undefined, refusal: undefined, headers: undefined, existed: false };
      let error: ApiError | undefined;
      try {
        if (rpc.access !== Access.PUBLIC) {
          const verdict = identify(exchange);
          admit(call, verdict instanceof Promise ? await verdict : verdict, rpc.access);
        }
        const reading = read();
        const request = reading instanceof Promise ? await reading : reading;
        if (exchange.isLate) throw deadlineExceeded();
        rpc.validate(request);
        const handling = rpc.handler(request, call);
        const reply = handling instanceof Promise ? await handling : handling;
        exchange.headers = call.headers;
        return { reply, existed: call.existed === true };
      } catch (thrown) {
        error = ApiError.from(thrown);
        throw error;
      } finally {
        const { caller, refusal, alreadyCounted } = call;
        observer.finished({
          rpc,
          protocol,
          requestId: exchange.id,
          caller,
          refusal,
          alreadyCounted,
          error,
          ms: performance.now() - start,
        });
      }
    },
  };
}

function admit(call: Call, verdict: Identity | Refusal, access: Access): void {
  if (verdict.type === "refusal") {
    call.refusal = verdict;
    throw unauthenticated(verdict, access);
  }
  call.caller = verdict;
  try {
    authorize(verdict, access);
  } catch (error) {
    call.refusal = refusal("wrong_role", verdict);
    throw error;
  }
}

/** The same for every cause but a missing header. */
function unauthenticated(refused: Refusal, access: Access): ApiError {
  throwIfThrottled(refused);
  const reason = refused.cause === "missing" ? "MISSING_CREDENTIALS" : "INVALID_CREDENTIALS";
  const forMachines = access === Access.MACHINE;
  const wrong = forMachines ? "Invalid machine user credentials" : "Invalid personal access token";

  return new ApiError(reason, reason === "MISSING_CREDENTIALS" ? "Missing Authorization header" : wrong, {
    headers: { "www-authenticate": forMachines ? MACHINE_CHALLENGE : 'Bearer realm="manager"' },
  });
}
