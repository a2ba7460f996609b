import type { DescMessage, DescMethodUnary, MessageInitShape } from "@bufbuild/protobuf";
import { Code, ConnectError, type Interceptor } from "@connectrpc/connect";
import { callUnaryMethod } from "@connectrpc/connect-query";
import { createGrpcWebTransport } from "@connectrpc/connect-web";
import { QueryClient } from "@tanstack/react-query";
import { BASE_URL } from "./base-url.js";
import { session } from "./session.js";

const signedIn: Interceptor = (next) => async (request) => {
  if (request.header.has("authorization")) return next(request);
  const { token } = session.get();
  request.header.set("authorization", `Bearer ${token}`);
  try {
    return await next(request);
  } catch (error) {
    const isRefused = ConnectError.from(error).code === Code.Unauthenticated;
    if (isRefused && token && token === session.get().token) session.set({ hasEnded: true });
    throw error;
  }
};

/** gRPC-Web, because a refusal there is no failed request that the browser would log as an error. */
export const transport = createGrpcWebTransport({ baseUrl: BASE_URL, interceptors: [signedIn] });

const isOutage = (error: unknown) => [Code.Unavailable, Code.Unknown].includes(ConnectError.from(error).code);

export const queryClient = new QueryClient({
  defaultOptions: {
    queries: { networkMode: "always", retry: (failures, error) => failures < 1 && isOutage(error) },
  },
});

/** Makes a change, and then reloads whatever is on the screen. */
export async function change<Input extends DescMessage, Output extends DescMessage>(
  method: DescMethodUnary<Input, Output>,
  request: MessageInitShape<Input>,
) {
  const reply = await callUnaryMethod(transport, method, request);
  queryClient.invalidateQueries();
  return reply;
}

export function messageOf(error: unknown): string {
  if (!(error instanceof ConnectError)) return (error as Error).message;
  return error.metadata.has("error-reason")
    ? error.rawMessage
    : "Manager does not answer. Try again in a moment.";
}
