import { setTimeout as sleep } from "node:timers/promises";
import { type DescMethod, getOption } from "@bufbuild/protobuf";
import { MethodOptions_IdempotencyLevel as Idempotency } from "@bufbuild/protobuf/wkt";
import { Code, ConnectError, type Interceptor } from "@connectrpc/connect";
import { http } from "../../gen/google/api/annotations_pb.js";

/** Tries a call again when that cannot make it happen twice. The call's deadline covers all its tries. */
export const retrying =
  (retries: number): Interceptor =>
  (next) =>
  async (request) => {
    for (let attempt = 0; ; attempt++) {
      try {
        return await next(request);
      } catch (thrown) {
        const { code, cause } = ConnectError.from(thrown);
        const neverSent = (cause as NodeJS.ErrnoException | undefined)?.code === "ECONNREFUSED";
        const transient = code === Code.Unavailable || code === Code.Aborted;
        if (
          attempt >= retries ||
          !(neverSent || (transient && isRepeatable(request.method, request.message)))
        )
          throw thrown;
        const { signal } = request;
        await sleep(50 * 2 ** attempt * (1 + Math.random()), undefined, { signal }).catch(() =>
          Promise.reject(thrown),
        );
      }
    }
  };

const isRepeatable = (method: DescMethod, message: object) =>
  method.idempotency !== Idempotency.IDEMPOTENCY_UNKNOWN ||
  getOption(method, http).pattern.case === "get" ||
  ("idempotencyKey" in message && message.idempotencyKey !== "");
