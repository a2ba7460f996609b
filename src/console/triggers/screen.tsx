import { useQuery } from "@connectrpc/connect-query";
import { ExecutionService } from "../../../gen/manager/v1/execution_pb.js";
import { type Trigger, TriggerService } from "../../../gen/manager/v1/trigger_pb.js";
import { useGoTo } from "../state/address.js";
import { change } from "../state/api.js";
import { useMay, useTenantId } from "../state/viewer.js";
import { Action } from "../ui/action.js";
import { A, Page } from "../ui/page.js";
import { PagedTable } from "../ui/table.js";
import { Status, Time } from "../ui/values.js";
import { TriggerFields, triggerOf } from "./editor.js";

export const Schedule = ({ of: { cron, timeZone, warning } }: { of: Trigger }) =>
  cron ? (
    <>
      <code>{cron}</code>
      <small className="quiet">{timeZone}</small>
      {warning && <small role="note">Warning: {warning}</small>}
    </>
  ) : (
    <span className="quiet">On demand</span>
  );

/** A run whose attempts have all failed so far is "failing", although retries may go on for a day. */
export function LastRun({ triggerId }: { triggerId: string }) {
  const { data } = useQuery(
    ExecutionService.method.listExecutions,
    { triggerId, pageSize: 1 },
    { refetchInterval: 10_000 },
  );
  const [last] = data?.executions ?? [];
  if (!last) return data && <span className="quiet">Never</span>;
  const isFailing = last.deliveries.some(
    ({ status, attempts }) => status === "pending" && attempts.length > 0,
  );
  return (
    <>
      <Status is={isFailing ? "failing" : last.status} />
      <small className="quiet">
        <Time of={last.scheduledAt} />
      </small>
    </>
  );
}

export function Triggers() {
  const [tenantId, goTo] = [useTenantId(), useGoTo()];
  const firstStep = useMay("editor")
    ? "Create one to call your backends on a schedule."
    : "An editor can create one.";
  async function create(form: FormData) {
    const { trigger } = await change(TriggerService.method.createTrigger, { tenantId, ...triggerOf(form) });
    goTo(`/triggers/${trigger?.id}`);
  }
  return (
    <Page
      title="Triggers"
      about="Signed calls to your backends, on a schedule or on demand."
      actions={
        <Action label="New trigger" title="New trigger" submit="Create" look="primary" run={create}>
          <TriggerFields />
        </Action>
      }
    >
      <PagedTable
        method={TriggerService.method.listTriggers}
        request={{ tenantId }}
        rowsOf={(reply) => reply.triggers}
        empty={`This tenant has no triggers yet. ${firstStep}`}
        columns={{
          Trigger: ({ id, name, description }) => (
            <>
              <A to={`/triggers/${id}`}>{name}</A>
              <small className="quiet">{description}</small>
            </>
          ),
          Status: ({ enabled }) => <Status is={enabled ? "enabled" : "disabled"} />,
          "Last run": ({ id }) => <LastRun triggerId={id} />,
          Schedule: (trigger) => <Schedule of={trigger} />,
          "Next run": ({ nextRunAt }) => <Time of={nextRunAt} otherwise="None" />,
        }}
      />
    </Page>
  );
}
