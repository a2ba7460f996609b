import { type DescMethodUnary, getOption, type Message } from "@bufbuild/protobuf";
import { AuthService } from "../../gen/manager/v1/auth_pb.js";
import {
  Access,
  access,
  lenient,
  max_request_bytes,
  success_status,
} from "../../gen/manager/v1/options_pb.js";
import { checkSupported } from "./fields.js";
import type { Handler, Implementation } from "./handlers.js";
import { MAX_BODY_BYTES } from "./limits.js";
import { validatorFor } from "./validate.js";

/** An RPC with its options read and its handler attached. */
export interface Rpc {
  method: DescMethodUnary;
  /** Such as `TenantService.CreateTenant`. */
  name: string;
  access: Access;
  /** Whether it only checks credentials. Such calls are counted as usage, and change nothing. */
  isCheck: boolean;
  successStatus: number;
  lenient: boolean;
  maxBytes: number;
  validate(request: Message): void;
  handler: Handler;
}

/** Throws on an RPC that cannot be served safely, which stops start-up. */
export function loadRpcs(implementations: Implementation[]): Rpc[] {
  return implementations.flatMap(({ service, handlers }) =>
    service.methods.map((method) => {
      const name = `${service.name}.${method.name}`;
      const handler = handlers[method.localName];
      if (getOption(method, access) === Access.UNSPECIFIED) throw new Error(`${name} has no (access) option`);
      if (method.methodKind !== "unary")
        throw new Error(`${name} streams, and only unary RPCs are supported`);
      if (!handler) throw new Error(`${name} has no handler`);
      checkSupported(method.input);
      checkSupported(method.output);
      return {
        method: method as DescMethodUnary,
        name,
        access: getOption(method, access),
        isCheck: service === AuthService,
        successStatus: getOption(method, success_status) || 200,
        lenient: getOption(method, lenient),
        maxBytes: getOption(method, max_request_bytes) || MAX_BODY_BYTES,
        validate: validatorFor(method.input),
        handler,
      };
    }),
  );
}
