import type { Command } from "commander";
import { AuditEventSchema } from "../../../gen/manager/v1/audit_pb.js";
import { isUuid } from "../../core/text.js";
import { countOf, timeOf } from "../arguments.js";
import { allPages } from "../pages.js";
import { remote } from "../session.js";

interface Flags {
  actor?: string;
  resource?: string;
  action?: string;
  since?: string;
  until?: string;
  limit: number;
}

/** The log keeps names as they were, so a name finds what has since been deleted too. */
const idOrName = (text = "") => (isUuid(text) ? [text, ""] : ["", text]);

export function addAudit(program: Command): void {
  program
    .command("audit")
    .description("show who changed what")
    .command("list", { isDefault: true })
    .description("list changes, newest first; --tenant narrows them to one tenant")
    .option("--actor <actor>", "only those by this token or machine user")
    .option("--resource <resource>", "only those on the resource with this name, username or id")
    .option("--action <action>", "only those with this action, such as machine_user.delete")
    .option("--since <when>", "a time, or a duration ago such as 24h")
    .option("--until <when>", "a time, or a duration ago")
    .option("--limit <count>", "how many events", countOf, 50)
    .action(
      remote(async ({ client, output, find }, flags: Flags) => {
        const [actorId, actorName] = idOrName(flags.actor);
        const [resourceId, resourceName] = idOrName(flags.resource);
        const filter = {
          tenantId: await find.chosenTenant(),
          actorId,
          actorName,
          resourceId,
          resourceName,
          action: flags.action,
          since: timeOf(flags.since, "--since", -1),
          until: timeOf(flags.until, "--until", -1),
        };
        const events = await allPages(
          "auditEvents",
          (page) => client.audit.listAuditEvents({ ...page, ...filter }),
          flags.limit,
        );
        output.list(AuditEventSchema, events, [
          "createdAt",
          "actorName",
          "action",
          "resourceName",
          "resourceId",
          "fields",
        ]);
      }),
    );
}
