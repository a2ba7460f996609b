import type { Command } from "commander";
import {
  CallerUsageSchema,
  GetUsageResponseSchema,
  HourlyUsageSchema,
} from "../../../gen/manager/v1/usage_pb.js";
import { type Period, periodOf, withPeriod } from "../arguments.js";
import { print } from "../output.js";
import { remote } from "../session.js";

const COUNTS = ["admitted", "limited", "refused"];

export function addUsage(program: Command): void {
  withPeriod(program.command("usage [user]"))
    .description(
      "show a machine user's checks by the hour, or everyone's with the busiest callers; a day by default",
    )
    .action(
      remote(async ({ client, output, find }, which: string | undefined, flags: Period) => {
        if (which !== undefined) {
          const { usage } = await client.usage.getMachineUserUsage({
            id: await find.machineUser(which),
            ...periodOf(flags),
          });
          return output.list(HourlyUsageSchema, usage, ["start", ...COUNTS]);
        }
        const reply = await client.usage.getUsage({
          tenantId: await find.chosenTenant(),
          ...periodOf(flags),
        });
        if (output.asJson) return output.one(GetUsageResponseSchema, reply);
        output.list(HourlyUsageSchema, reply.usage, ["start", ...COUNTS]);
        print("");
        output.list(CallerUsageSchema, reply.busiest, ["username", ...COUNTS]);
      }),
    );
}
