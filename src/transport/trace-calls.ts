import { hasTracingSdk, inSpan } from "../core/tracing.js";
import type { CallPath } from "./call.js";

/** Gives each call a span. Without an SDK the calls are left as they are, and cost nothing more. */
export function traceCalls(calls: CallPath): CallPath {
  if (!hasTracingSdk()) return calls;
  return {
    ...calls,
    observe(operation, exchange, work) {
      const attributes = { "manager.request_id": exchange.id };
      return inSpan(operation.name, { kind: "SERVER", parent: exchange.request.headers, attributes }, () =>
        calls.observe(operation, exchange, work),
      );
    },
    call(rpc, protocol, exchange, read) {
      const { name, parent } = rpc.method;
      const attributes = {
        "rpc.system": protocol,
        "rpc.service": parent.typeName,
        "rpc.method": name,
        "manager.request_id": exchange.id,
      };
      const options = { kind: "SERVER", parent: exchange.request.headers, attributes } as const;
      return inSpan(`${parent.typeName}/${name}`, options, () => calls.call(rpc, protocol, exchange, read));
    },
  };
}
