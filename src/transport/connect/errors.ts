import { ConnectError } from "@connectrpc/connect";
import { ErrorDetailSchema, ErrorReason } from "../../../gen/manager/v1/errors_pb.js";
import { ApiError } from "../../core/errors.js";

/** The reason goes as a detail, and as metadata too for clients that cannot easily read details. */
export function toConnectError(thrown: unknown): ConnectError {
  const { reason, message, headers, rpcCode } = ApiError.from(thrown);
  const detail = { desc: ErrorDetailSchema, value: { reason: ErrorReason[reason] } };
  return new ConnectError(message, rpcCode, { ...headers, "error-reason": reason }, [detail]);
}
