import { encodeJson } from "../../api/encode-json.js";
import type { Route } from "../../api/routes.js";
import { methodNotAllowed, notFound } from "../../core/errors.js";
import type { CallPath } from "../call.js";
import { readBody } from "../http/body.js";
import { type Endpoint, sendJson } from "../http/exchange.js";
import { decodeRequest } from "./request.js";

/** Serves every RPC at the route that its descriptor declares. */
export function restGateway(routes: Route[], calls: CallPath): Endpoint {
  // A literal segment wins over a variable.
  const ordered = routes.toSorted((a, b) => a.pathFields.length - b.pathFields.length);

  function find(verb: string | undefined, path: string) {
    for (const route of ordered) {
      const variables = route.verb === verb && route.match(path);
      if (variables) return { route, variables };
    }
    const allowed = ordered.filter((route) => route.match(path)).map((route) => route.verb);
    throw allowed.length > 0 ? methodNotAllowed(allowed) : notFound("Path");
  }

  return async (exchange) => {
    const { request, path, query } = exchange;
    const { route, variables } = find(request.method === "HEAD" ? "GET" : request.method, path);
    const { rpc, responseField } = route;
    const { reply, existed } = await calls.call(rpc, "rest", exchange, () =>
      route.body
        ? readBody(request, rpc.maxBytes).then((body) => decodeRequest(route, variables, query, body))
        : decodeRequest(route, variables, query),
    );
    const json = encodeJson(rpc.method.output, reply);
    sendJson(
      exchange,
      existed ? 200 : rpc.successStatus,
      responseField ? (json[responseField.name] ?? null) : json,
    );
  };
}
