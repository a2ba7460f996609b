import { ApiError } from "../core/errors.js";
import type { Json } from "./decode-json.js";
import type { Call } from "./handlers.js";

// OAuth's endpoints have their own formats, so they are not in the protos. This is their contract with the transport.

export interface OAuthRequest {
  tenantId: string;
  authorization: string | undefined;
  form: URLSearchParams;
}

export interface OAuthServer {
  token(request: OAuthRequest, call: Call): Promise<Json>;
  introspect(request: OAuthRequest, call: Call): Promise<Json>;
  jwks(tenantId: string): Promise<Json>;
  metadata(tenantId: string): Promise<Json>;
}

type OAuthCode =
  | "invalid_client"
  | "invalid_scope"
  | "invalid_target"
  | "unsupported_grant_type"
  | "unsupported_response_type";

/** An error that has its own code in RFC 6749. */
export class OAuthError extends ApiError {
  readonly code: OAuthCode;

  constructor(code: OAuthCode, message: string) {
    super(code === "invalid_client" ? "INVALID_CREDENTIALS" : "INVALID_REQUEST", message);
    this.code = code;
  }
}
