import { ConnectError } from "@connectrpc/connect";
import { errorToJson } from "@connectrpc/connect/protocol-connect";
import { LRUCache } from "lru-cache";
import { ErrorDetailSchema, ErrorReason } from "../../../gen/manager/v1/errors_pb.js";
import { ApiError } from "../../core/errors.js";

/** The reason goes as a detail, and as metadata too for clients that cannot easily read details. */
export function toConnectError(thrown: unknown): ConnectError {
  const { reason, message, headers, rpcCode } = ApiError.from(thrown);
  const detail = { desc: ErrorDetailSchema, value: { reason: ErrorReason[reason] } };
  return new ConnectError(message, rpcCode, { ...headers, "error-reason": reason }, [detail]);
}

const bodies = new LRUCache<string, string, ApiError>({
  max: 100,
  memoMethod: (_key, _stale, { context }) => JSON.stringify(errorToJson(toConnectError(context), undefined)),
});

/** An error as Connect's JSON. A flood of bad tokens gets the same one every time, so it is built only once. */
export const connectErrorBody = (error: ApiError) =>
  bodies.memo(`${error.reason} ${error.rpcCode} ${error.message}`, { context: error });
