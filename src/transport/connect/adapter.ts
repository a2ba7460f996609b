import type { DescMethodUnary, Message } from "@bufbuild/protobuf";
import {
  ConnectError,
  type ConnectRouter,
  createConnectRouter,
  createContextKey,
  createContextValues,
} from "@connectrpc/connect";
import { createAsyncIterable, encodeEnvelope, type UniversalHandler } from "@connectrpc/connect/protocol";
import {
  compressionBrotli,
  compressionGzip,
  universalRequestFromNodeRequest,
  universalResponseToNodeResponse,
} from "@connectrpc/connect-node";
import type { Json } from "../../api/decode-json.js";
import { MAX_BODY_BYTES } from "../../api/limits.js";
import { invalid } from "../../core/errors.js";
import type { Protocol } from "../call.js";
import type { Endpoint, Exchange } from "../http/exchange.js";
import { toConnectError } from "./errors.js";
import { formatOf, readMessage } from "./read-message.js";

const exchangeKey = createContextKey<Exchange | undefined>(undefined);

export interface Adapter {
  /** For streaming methods. */
  router: ConnectRouter;
  unary(
    options: { method: DescMethodUnary; maxBytes: number; lenient: boolean },
    run: (read: () => Promise<Message>, protocol: Protocol, exchange: Exchange) => Promise<Json>,
  ): void;
}

/**
 * Connect, gRPC and gRPC-Web as connect-es speaks them, by path. A unary request's message is read
 * by us: the library would read it before authentication, quote it in errors, and call a malformed
 * one an internal error. So the library gets an empty message in its place.
 */
export function connectAdapter(register: (adapter: Adapter) => void): Map<string, Endpoint> {
  const router = createConnectRouter({
    acceptCompression: [compressionGzip, compressionBrotli],
    readMaxBytes: MAX_BODY_BYTES,
  });
  register({
    router,
    unary: (options, run) =>
      router.rpc(options.method, async (_empty, { values, protocolName }) => {
        const exchange = values.get(exchangeKey) as Exchange;
        const read = () => readMessage(exchange.request, formatOf(exchange.request), options);
        try {
          return await run(read, protocolName as Protocol, exchange);
        } catch (thrown) {
          throw thrown instanceof ConnectError ? thrown : toConnectError(thrown);
        }
      }),
  });
  return new Map(
    router.handlers.map((handler) => [handler.requestPath, (exchange) => serve(handler, exchange)]),
  );
}

async function serve(handler: UniversalHandler, exchange: Exchange): Promise<void> {
  const request = universalRequest(exchange);
  if (handler.method.methodKind === "unary") {
    const { framed, json } = formatOf(exchange.request);
    const empty = Buffer.from(json ? "{}" : "");
    request.body = createAsyncIterable([framed ? encodeEnvelope(0, empty) : empty]);
    request.header.delete("content-length");
    request.header.delete("content-encoding");
  }
  const response = await handler(request);
  const header = new Headers(response.header);
  header.set("cache-control", "no-store");
  header.set("x-request-id", exchange.id);
  if (response.status === 405) header.set("allow", "POST");
  // When the client has gone this fails or never settles, so nothing waits for it.
  universalResponseToNodeResponse({ ...response, header }, exchange.response).catch(() => {});
}

function universalRequest(exchange: Exchange) {
  const values = createContextValues().set(exchangeKey, exchange);
  try {
    return universalRequestFromNodeRequest(exchange.request, exchange.response, undefined, values);
  } catch {
    throw invalid("The request's host or headers are malformed");
  }
}
