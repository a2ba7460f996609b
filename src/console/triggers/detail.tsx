import { useQuery } from "@connectrpc/connect-query";
import { type Execution, ExecutionService } from "../../../gen/manager/v1/execution_pb.js";
import { type Trigger, TriggerService } from "../../../gen/manager/v1/trigger_pb.js";
import { DeliveryStatus, LastResult } from "../deliveries/attempts.js";
import { useGoTo } from "../state/address.js";
import { change } from "../state/api.js";
import { Action, Switch } from "../ui/action.js";
import { A, Facts, Loaded, Page, Section } from "../ui/page.js";
import { PagedTable } from "../ui/table.js";
import { plural, Status, Time } from "../ui/values.js";
import { jsonText, PayloadField, payloadOf, TriggerFields, triggerOf } from "./editor.js";
import { LastRun, Schedule } from "./screen.js";

const { getTrigger, updateTrigger, deleteTrigger } = TriggerService.method;

const EDITED = [
  "name",
  "cron",
  "time_zone",
  "run_key",
  "description",
  "payload",
  "backend_ids",
  "max_attempts",
  "skip_if_pending",
];
const SHOWN = 20;

export function TriggerScreen({ id }: { id: string }) {
  const query = useQuery(getTrigger, { id }, { refetchInterval: 5000 });
  const trigger = query.data?.trigger;
  const back = <A to="/triggers">Triggers</A>;
  if (!trigger)
    return (
      <Page title="Trigger" about={back}>
        <Loaded query={query}>{() => null}</Loaded>
      </Page>
    );

  const { name, description, enabled, backendIds, maxAttempts, skipIfPending } = trigger;
  return (
    <Page
      title={name}
      about={
        <>
          {back} / <bdi>{description || name}</bdi>
        </>
      }
      actions={<Actions trigger={trigger} />}
    >
      <Facts
        of={{
          Status: <Status is={enabled ? "enabled" : "disabled"} />,
          "Last run": <LastRun triggerId={id} />,
          Schedule: <Schedule of={trigger} />,
          "Next run": <Time of={trigger.nextRunAt} otherwise="None" exact />,
          "Goes to":
            (backendIds.length > 0 ? plural(backendIds.length, "chosen backend") : "All backends") +
            (skipIfPending ? ", unless one is pending" : ""),
          Attempts: maxAttempts ? `${maxAttempts} at most` : "The whole retry schedule",
          Payload: <code>{jsonText(trigger.payload).slice(0, 300)}</code>,
        }}
      />
      <Section
        title="Executions"
        actions={
          <A to="/deliveries" filters={{ trigger: id }}>
            Resend or cancel deliveries
          </A>
        }
      >
        <PagedTable
          method={ExecutionService.method.listExecutions}
          request={{ triggerId: id }}
          pageSize={10}
          isLive
          rowsOf={(reply) => reply.executions}
          empty="It has not fired yet. Each firing will show here, with every attempt."
          columns={{
            Due: ({ scheduledAt, source }) => (
              <>
                <Time of={scheduledAt} exact />
                <small className="quiet">{source === "manual" ? "By hand" : "By the schedule"}</small>
              </>
            ),
            Status: ({ status }) => <Status is={status} />,
            Deliveries: (execution) => <Deliveries of={execution} />,
          }}
        />
      </Section>
    </Page>
  );
}

/** Deliveries that have not succeeded come first. */
function Deliveries({ of: { deliveries } }: { of: Execution }) {
  if (deliveries.length === 0) return <span className="quiet">There was no backend to call.</span>;
  const ordered = deliveries.toSorted(
    (a, b) => Number(a.status === "succeeded") - Number(b.status === "succeeded"),
  );
  return (
    <>
      {ordered.slice(0, SHOWN).map((delivery) => (
        <p key={delivery.id}>
          <bdi>{delivery.backendName}</bdi> <DeliveryStatus of={delivery} /> <LastResult of={delivery} />
        </p>
      ))}
      {ordered.length > SHOWN && (
        <small className="quiet">And {plural(ordered.length - SHOWN, "other")}.</small>
      )}
    </>
  );
}

function Actions({ trigger }: { trigger: Trigger }) {
  const { id, name, enabled } = trigger;
  const goTo = useGoTo();
  const save = (form: FormData) =>
    change(updateTrigger, { id, updateMask: { paths: EDITED }, ...triggerOf(form) }).then(() => "Saved.");
  async function fire(form: FormData) {
    const { execution } = await change(ExecutionService.method.fireTrigger, { id, payload: payloadOf(form) });
    return `Fired ${name} at ${plural(execution?.deliveries.length ?? 0, "backend")}.`;
  }
  async function remove() {
    await change(deleteTrigger, { id });
    goTo("/triggers");
    return `Deleted ${name}.`;
  }
  return (
    <>
      {enabled && (
        <Action label="Fire now" title={`Fire ${name} now?`} submit="Fire" look="primary" run={fire}>
          <PayloadField value={trigger.payload} />
        </Action>
      )}
      <Action label="Edit" title={`Edit ${name}`} submit="Save" run={save}>
        <TriggerFields trigger={trigger} />
      </Action>
      <Switch
        name={name}
        isEnabled={enabled}
        effect="It does not fire until you enable it. Pending deliveries go on."
        set={(value) => change(updateTrigger, { id, enabled: value })}
      />
      <Action label="Delete" title={`Delete ${name}?`} look="danger" run={remove}>
        <p>Its history and pending deliveries go with it. This cannot be undone.</p>
      </Action>
    </>
  );
}
