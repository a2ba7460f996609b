import { ApiError, methodNotAllowed } from "../core/errors.js";
import { type Endpoint, send, sendJson } from "./http/exchange.js";

export interface Readiness {
  isDraining(): boolean;
  /** Whether the database is reachable and the server is not draining. */
  isReady(): Promise<boolean>;
}

export interface MetricsSource {
  contentType: string;
  metrics(): Promise<string>;
}

export const getOnly =
  (endpoint: Endpoint): Endpoint =>
  (exchange) => {
    const { method } = exchange.request;
    if (method !== "GET" && method !== "HEAD") throw methodNotAllowed(["GET"]);
    return endpoint(exchange);
  };

/** Also answers OPTIONS, which is HAProxy's default probe, with the status alone. */
const probe =
  (problemOf: () => Promise<string | undefined>): Endpoint =>
  async (exchange) => {
    const problem = await problemOf();
    if (exchange.request.method === "OPTIONS") return send(exchange, problem ? 503 : 200, {}, "");
    return getOnly(() => {
      if (problem) throw new ApiError("UNAVAILABLE", problem);
      sendJson(exchange, 200, { status: "ok" });
    })(exchange);
  };

/** What load balancers and monitors ask for. */
export const probeEndpoints = (readiness: Readiness, source: MetricsSource): Record<string, Endpoint> => ({
  "/healthz": probe(async () => undefined),
  "/readyz": probe(async () => {
    if (await readiness.isReady()) return undefined;
    return readiness.isDraining() ? "Shutting down" : "The database is unavailable";
  }),
  "/metrics": getOnly(async (exchange) =>
    send(exchange, 200, { "content-type": source.contentType }, await source.metrics()),
  ),
});
