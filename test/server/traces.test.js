import { mkdtemp, rm, writeFile } from "node:fs/promises";
import { join } from "node:path";
import { expect, test } from "vitest";
import { codeBlock } from "../support/docs.js";
import { startReceiver, triggerWithReceiver } from "../support/receiver.js";
import { atEnd, shared, startServer } from "../support/servers.js";
import { ROOT } from "../support/system.js";

const [TRACE, PARENT] = ["4bf92f3577b34da6a3ce929d0e0e4736", "00f067aa0ba902b7"];
const traceparent = `00-${TRACE}-${PARENT}-01`;

async function fireTraced(server) {
  const { trigger, receiver } = await triggerWithReceiver(server);
  await server.admin.send("POST", `/api/triggers/${trigger.id}/fire`, {}, { traceparent });
  await expect.poll(() => receiver.requests.length).toBe(1);
  return receiver.requests[0].headers.traceparent;
}

test("with the manual's SDK, a firing continues its caller's trace, into the log and the callback", async () => {
  // Beside the packages that it imports.
  const dir = await mkdtemp(join(ROOT, "node_modules/.tracing-"));
  atEnd(() => rm(dir, { recursive: true }));
  await writeFile(join(dir, "tracing.mjs"), codeBlock("docs/deployment.md", "js", "NodeTracerProvider"));
  const sink = await startReceiver((response) => response.end("{}"));
  const server = await startServer({
    NODE_OPTIONS: `--import ${join(dir, "tracing.mjs")}`,
    OTEL_EXPORTER_OTLP_ENDPOINT: `http://127.0.0.1:${sink.port}`,
    OTEL_BSP_SCHEDULE_DELAY: "100",
    MANAGER_CALLBACK_ALLOW: "127.0.0.1",
  });
  const received = await fireTraced(server);

  const spans = () =>
    sink.requests
      .flatMap(({ body }) => JSON.parse(body).resourceSpans.flatMap(({ scopeSpans }) => scopeSpans))
      .flatMap((scope) => scope.spans)
      .filter(({ traceId }) => traceId === TRACE);
  await expect.poll(() => spans().length).toBe(2);
  const [call, callback] = ["manager.v1.ExecutionService/FireTrigger", "callback"].map((wanted) =>
    spans().find(({ name }) => name === wanted),
  );
  expect([call.parentSpanId, callback.parentSpanId, received]).toEqual([
    PARENT,
    call.spanId,
    `00-${TRACE}-${callback.spanId}-01`,
  ]);
  expect(server.stderr).toContain(`"traceId":"${TRACE}"`);
  expect(JSON.stringify(sink.requests)).not.toMatch(/muser_|pfy_/);
});

test("without an SDK, callbacks carry no trace", async () => {
  expect(await fireTraced(shared)).toBeUndefined();
});
