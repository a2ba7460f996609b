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

/** What load balancers and monitors ask for. */
export const probeEndpoints = (readiness: Readiness, source: MetricsSource): Record<string, Endpoint> => ({
  "/healthz": getOnly((exchange) => sendJson(exchange, 200, { status: "ok" })),
  "/readyz": getOnly(async (exchange) => {
    if (await readiness.isReady()) return sendJson(exchange, 200, { status: "ok" });
    throw new ApiError(
      "UNAVAILABLE",
      readiness.isDraining() ? "Shutting down" : "The database is unavailable",
    );
  }),
  "/metrics": getOnly(async (exchange) =>
    send(exchange, 200, { "content-type": source.contentType }, await source.metrics()),
  ),
});
