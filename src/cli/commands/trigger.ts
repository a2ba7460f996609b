import { type Timestamp, timestampDate } from "@bufbuild/protobuf/wkt";
import type { Command } from "commander";
import {
  PreviewScheduleResponseSchema,
  type Trigger,
  TriggerSchema,
} from "../../../gen/manager/v1/trigger_pb.js";
import { formatTime } from "../../core/timestamp.js";
import { collect, countFor, maskOf, PAYLOAD, payloadOf, timeOf } from "../arguments.js";
import { print, tell } from "../output.js";
import { allPages } from "../pages.js";
import { remote, type Session } from "../session.js";
import { addExecutionCommands } from "./execution.js";

interface Flags {
  name?: string;
  cron?: string;
  timeZone?: string;
  runKey?: string;
  description?: string;
  payload?: string;
  backend?: string[];
  enabled?: boolean;
  maxAttempts?: number;
  skipIfPending?: boolean;
}

const TIME_ZONE = ["--time-zone <zone>", "the IANA time zone of the schedule (default: UTC)"] as const;

/** Each run in UTC, and by the schedule's own clock. */
const describeRuns = (runs: Timestamp[], timeZone = "UTC") =>
  runs.map(timestampDate).map((run) => {
    const local = run.toLocaleString("en-GB", { timeZone, dateStyle: "full", timeStyle: "long" });
    return `${formatTime(run)}  ${local}`;
  });

async function show({ client, output }: Session, trigger: Trigger | undefined): Promise<void> {
  output.one(TriggerSchema, trigger);
  if (!trigger?.nextRunAt || output.asJson) return;
  const { cron, timeZone } = trigger;
  // The change is made, whether or not this server can preview it.
  const preview = await client.triggers.previewSchedule({ cron, timeZone, count: 3 }).catch(() => undefined);
  if (preview) tell(["\nNext runs:", ...describeRuns(preview.runs, timeZone)].join("\n  "));
}

const withFields = (command: Command) =>
  command
    .option(
      "--cron <schedule>",
      'five fields, six with seconds first, or a word such as @daily; "" for on demand only',
    )
    .option(...TIME_ZONE)
    .option(
      "--max-attempts <count>",
      "the most attempts at each delivery; 0 for the whole retry schedule",
      (text) => (text === "0" ? 0 : countFor("--max-attempts")(text)),
    )
    .option("--skip-if-pending", "leave out a backend that still has one of its deliveries pending")
    .option("--no-skip-if-pending", "do not")
    .option("--run-key <key>", "a word that tells receivers what to run")
    .option("--description <text>", "what it is for")
    .option(...PAYLOAD)
    .option("--backend <backend>", 'send it only to this backend; repeat for more, or "" for all', collect);

const fieldsOf = async ({ find }: Session, { payload, backend, ...others }: Flags) => ({
  ...others,
  payload: await payloadOf(payload),
  backendIds: backend && (await Promise.all(backend.map(find.backend))),
});

async function update(session: Session, which: string, flags: Flags) {
  const { timeZone, runKey, backend, maxAttempts, skipIfPending, ...others } = flags;
  const updateMask = maskOf({
    ...others,
    time_zone: timeZone,
    run_key: runKey,
    backend_ids: backend,
    max_attempts: maxAttempts,
    skip_if_pending: skipIfPending,
  });
  const request = { id: await session.find.trigger(which), updateMask, ...(await fieldsOf(session, flags)) };
  await show(session, (await session.client.triggers.updateTrigger(request)).trigger);
}

export function addTrigger(program: Command): void {
  const trigger = program.command("trigger").description("manage and fire triggers");

  withFields(trigger.command("create <name>"))
    .description("create a trigger")
    .action(
      remote(async (session, name: string, flags: Flags) => {
        const request = {
          ...(await fieldsOf(session, flags)),
          name,
          tenantId: await session.find.currentTenant(),
        };
        await show(session, (await session.client.triggers.createTrigger(request)).trigger);
      }),
    );

  trigger
    .command("list")
    .description("list a tenant's triggers")
    .action(
      remote(async ({ client, output, find }) => {
        const tenantId = await find.currentTenant();
        const triggers = await allPages("triggers", (page) =>
          client.triggers.listTriggers({ ...page, tenantId }),
        );
        output.list(TriggerSchema, triggers, ["id", "name", "cron", "timeZone", "enabled", "nextRunAt"]);
      }),
    );

  trigger
    .command("get <trigger>")
    .description("show a trigger")
    .action(
      remote(async ({ client, output, find }, which: string) => {
        output.one(
          TriggerSchema,
          (await client.triggers.getTrigger({ id: await find.trigger(which) })).trigger,
        );
      }),
    );

  withFields(trigger.command("update <trigger>").option("--name <name>", "its new name"))
    .description("change a trigger")
    .action(remote(update));

  trigger
    .command("enable <trigger>")
    .description("let a trigger fire again")
    .action(remote((session, which: string) => update(session, which, { enabled: true })));

  trigger
    .command("disable <trigger>")
    .description("keep a trigger from firing")
    .action(remote((session, which: string) => update(session, which, { enabled: false })));

  trigger
    .command("delete <trigger>")
    .description("delete a trigger with its history")
    .action(
      remote(async ({ client, find, remove }, which: string) => {
        await remove(`the trigger "${which}"`, await find.trigger(which), client.triggers.deleteTrigger);
      }),
    );

  trigger
    .command("preview <schedule>")
    .description("show when a schedule would fire")
    .option(...TIME_ZONE)
    .option("--after <when>", "a time, a day, or a duration from now (default: now)")
    .option("--count <count>", "how many runs", countFor("--count"), 5)
    .action(
      remote(
        async (
          { client, output },
          cron: string,
          flags: { timeZone?: string; after?: string; count: number },
        ) => {
          const reply = await client.triggers.previewSchedule({
            ...flags,
            cron,
            after: timeOf(flags.after, "--after"),
          });
          if (output.asJson) output.one(PreviewScheduleResponseSchema, reply);
          else print(describeRuns(reply.runs, flags.timeZone?.trim() || undefined).join("\n"));
        },
      ),
    );

  addExecutionCommands(trigger);
}
