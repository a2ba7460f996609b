import type { Message } from "@bufbuild/protobuf";
import { Access } from "../../gen/manager/v1/options_pb.js";
import type { Json } from "../api/decode-json.js";
import type { Rpc } from "../api/rpcs.js";
import type { Authenticator } from "../auth/authenticator.js";
import { parseAuthorization } from "../auth/authorization-header.js";
import type { Caller, Identity } from "../auth/caller.js";
import { authorize } from "../auth/policy.js";
import { isRepeated, MACHINE_CHALLENGE } from "../client/headers.js";
import { ApiError, deadlineExceeded } from "../core/errors.js";
import type { Exchange } from "./http/exchange.js";

export type Protocol = "rest" | "connect" | "grpc" | "grpc-web" | "graphql" | "forward-auth";

/** A call that has ended, for the log and the metrics. */
export interface Finished {
  rpc: Rpc;
  protocol: Protocol;
  requestId: string;
  caller: Caller;
  error: ApiError | undefined;
  ms: number;
}

export type CallPath = ReturnType<typeof createCallPath>;

export function createCallPath(auth: Authenticator, observe: (call: Finished) => void) {
  async function authenticate({ request }: Exchange, access: Access): Promise<Identity> {
    const header = request.headers.authorization;
    const isAmbiguous = isRepeated(request.rawHeaders, "authorization");
    if (!header && !isAmbiguous) throw unauthenticated("MISSING_CREDENTIALS", access);
    const presented = header && !isAmbiguous && parseAuthorization(header);
    const identity = presented && (await auth.verify(presented));
    if (!identity) throw unauthenticated("INVALID_CREDENTIALS", access);
    return identity;
  }

  return {
    authenticate,

    /**
     * The one way into a handler, for every protocol: authenticate, authorize, read, validate, handle.
     * `read` comes late so that a refused caller's body is never read. Throws only ApiError.
     */
    async call(
      rpc: Rpc,
      protocol: Protocol,
      exchange: Exchange,
      read: () => Message | Promise<Message>,
    ): Promise<{ reply: Json; existed: boolean }> {
      const start = performance.now();
      let caller: Caller;
      let error: ApiError | undefined;
      try {
        if (rpc.access !== Access.PUBLIC) {
          caller = await authenticate(exchange, rpc.access);
          authorize(caller, rpc.access);
        }
        const request = await read();
        if (exchange.isLate) throw deadlineExceeded();
        rpc.validate(request);
        const call = { caller, existed: false };
        const reply = await rpc.handler(request, call);
        return { reply, existed: call.existed };
      } catch (thrown) {
        error = ApiError.from(thrown);
        throw error;
      } finally {
        observe({ rpc, protocol, requestId: exchange.id, caller, error, ms: performance.now() - start });
      }
    },
  };
}

function unauthenticated(reason: "MISSING_CREDENTIALS" | "INVALID_CREDENTIALS", access: Access): ApiError {
  const forMachines = access === Access.MACHINE;
  const wrong = forMachines ? "Invalid machine user credentials" : "Invalid personal access token";

  return new ApiError(reason, reason === "MISSING_CREDENTIALS" ? "Missing Authorization header" : wrong, {
    headers: { "www-authenticate": forMachines ? MACHINE_CHALLENGE : 'Bearer realm="manager"' },
  });
}
