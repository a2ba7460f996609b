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
          Status: ({ enabled }) => <Status is={enabled ? "active" : "disabled"} />,
          Schedule: (trigger) => <Schedule of={trigger} />,
          "Next run": ({ nextRunAt }) => <Time of={nextRunAt} otherwise="None" />,
        }}
      />
    </Page>
  );
}
