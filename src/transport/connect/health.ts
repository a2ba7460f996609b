import { setTimeout as sleep } from "node:timers/promises";
import type { DescService } from "@bufbuild/protobuf";
import {
  Health,
  type HealthCheckRequest,
  HealthCheckResponse_ServingStatus as Status,
} from "../../../gen/health/v1/health_pb.js";
import { MAX_BODY_BYTES } from "../../api/limits.js";
import { notFound } from "../../core/errors.js";
import type { Readiness } from "../probes.js";
import type { Adapter } from "./adapter.js";

/** grpc.health.v1. Every service is as healthy as the server, which is what `/readyz` reports. */
export function serveHealth({ router, unary }: Adapter, services: DescService[], readiness: Readiness): void {
  const names = ["", ...services.map(({ typeName }) => typeName)];
  const limits = { maxBytes: MAX_BODY_BYTES, lenient: true };

  async function statusOf(service: string): Promise<Status> {
    if (!names.includes(service)) return Status.SERVICE_UNKNOWN;
    return (await readiness.isReady()) ? Status.SERVING : Status.NOT_SERVING;
  }

  unary({ method: Health.method.check, ...limits }, async (read) => {
    const status = await statusOf(((await read()) as HealthCheckRequest).service);
    if (status === Status.SERVICE_UNKNOWN) throw notFound("Service");
    return { status };
  });

  unary({ method: Health.method.list, ...limits }, async (read) => {
    await read();
    const status = await statusOf("");
    return { statuses: Object.fromEntries(names.map((name) => [name, { status }])) };
  });

  router.rpc(Health.method.watch, async function* ({ service }, { signal }) {
    for (let last: Status | undefined; !signal.aborted; await sleep(500)) {
      const isLast = readiness.isDraining();
      const status = await statusOf(service);
      if (status !== last) yield { status };
      if (isLast) return;
      last = status;
    }
  });
}
