import { Health } from "../../../gen/health/v1/health_pb.js";
import type { Rpc } from "../../api/rpcs.js";
import type { CallPath } from "../call.js";
import type { Endpoint } from "../http/exchange.js";
import type { Readiness } from "../probes.js";
import { connectAdapter } from "./adapter.js";
import { unaryFastPath } from "./fast-path.js";
import { serveHealth } from "./health.js";
import { serveReflection } from "./reflection.js";

/** Every RPC at `/package.Service/Method`, with gRPC's health and reflection services. */
export function rpcEndpoints(rpcs: Rpc[], calls: CallPath, readiness: Readiness): Map<string, Endpoint> {
  const services = [...new Set(rpcs.map(({ method }) => method.parent))];
  const endpoints = connectAdapter((adapter) => {
    for (const rpc of rpcs) {
      adapter.unary(
        rpc,
        async (read, protocol, exchange) => (await calls.call(rpc, protocol, exchange, read)).reply,
      );
    }
    serveHealth(adapter, services, readiness);
    serveReflection(adapter, [...services, Health]);
  });

  for (const rpc of rpcs) {
    const path = `/${rpc.method.parent.typeName}/${rpc.method.name}`;
    endpoints.set(path, unaryFastPath(rpc, calls, endpoints.get(path) as Endpoint));
  }
  return endpoints;
}
