import { useQuery } from "@connectrpc/connect-query";
import { BackendService } from "../../../gen/manager/v1/backend_pb.js";
import { DeliveryService } from "../../../gen/manager/v1/delivery_pb.js";
import { type Delivery, ExecutionService } from "../../../gen/manager/v1/execution_pb.js";
import { TriggerService } from "../../../gen/manager/v1/trigger_pb.js";
import { useFilter } from "../state/address.js";
import { change } from "../state/api.js";
import { useMay, useViewer } from "../state/viewer.js";
import { Action } from "../ui/action.js";
import { ChoiceFilter, SinceFilter, useSince } from "../ui/filters.js";
import { A, Page } from "../ui/page.js";
import { PagedTable } from "../ui/table.js";
import { plural, Time } from "../ui/values.js";
import { Attempts, DeliveryStatus } from "./attempts.js";

const { listDeliveries, retryDeliveries, cancelDeliveries } = DeliveryService.method;

const STATUSES = [
  ["", "Any"],
  ["pending", "Pending"],
  ["failed", "Failed"],
  ["succeeded", "Succeeded"],
];

const optionsOf = (named: { id: string; name: string }[] = []) => [
  ["", "Any"],
  ...named.map(({ id, name }) => [id, name]),
];
const counted = (count: number) => plural(count, "delivery", "deliveries");

export function Deliveries() {
  const { id: tenantId, name: tenantName } = useViewer().tenant ?? {};
  const [[backendId], [triggerId], [status], since] = [
    useFilter("backend"),
    useFilter("trigger"),
    useFilter("status"),
    useSince(),
  ];
  const backends = optionsOf(useQuery(BackendService.method.listBackends, { tenantId }).data?.backends);
  const triggers = optionsOf(useQuery(TriggerService.method.listTriggers, { tenantId }).data?.triggers);
  const filters = { tenantId, backendId: backendId || undefined, triggerId: triggerId || undefined, since };

  const nameIn = (options: string[][], id: string) => options.find(([value]) => value === id)?.[1] ?? id;
  const scope =
    [triggerId && `of ${nameIn(triggers, triggerId)}`, backendId && `to ${nameIn(backends, backendId)}`]
      .filter(Boolean)
      .join(" ") || `in ${tenantName}`;
  const period = since && (
    <>
      Only those due since <Time of={since} />.{" "}
    </>
  );
  const resend = async () => `Resending ${counted((await change(retryDeliveries, filters)).retried)}.`;
  const cancel = async () => `Cancelled ${counted((await change(cancelDeliveries, filters)).cancelled)}.`;

  return (
    <Page
      title="Deliveries"
      about="Each callback to each backend, with its attempts."
      actions={
        <>
          <Action
            label="Resend all failed"
            title={`Resend every failed delivery ${scope}?`}
            submit="Resend"
            run={resend}
          >
            <p>
              {period}Each keeps its webhook-id. Those that were cancelled, and those to a disabled backend,
              are left out.
            </p>
          </Action>
          <Action
            label="Cancel all pending"
            title={`Cancel every pending delivery ${scope}?`}
            submit="Cancel deliveries"
            look="danger"
            run={cancel}
          >
            <p>{period}They are not attempted again unless you resend them.</p>
          </Action>
        </>
      }
    >
      <div className="filters">
        <ChoiceFilter name="status" label="Status" options={STATUSES} />
        <ChoiceFilter name="backend" label="Backend" options={backends} />
        <ChoiceFilter name="trigger" label="Trigger" options={triggers} />
        <SinceFilter />
      </div>
      <PagedTable
        method={listDeliveries}
        request={{ ...filters, status }}
        isLive
        rowsOf={(reply) => reply.deliveries}
        empty={
          backendId || triggerId || status || since ? (
            "No delivery matches. Widen the filters."
          ) : (
            <>
              There are none yet. They appear when a <A to="/triggers">trigger</A> fires at a backend.
            </>
          )
        }
        columns={{
          Due: ({ scheduledAt }) => <Time of={scheduledAt} exact />,
          Delivery: (each) => (
            <>
              <A to={`/triggers/${each.triggerId}`}>{each.triggerName}</A>
              <small className="quiet">to {each.backendName}</small>
            </>
          ),
          Status: (each) => <DeliveryStatus of={each} />,
          Attempts: (each) => <Attempts of={each} />,
          Actions: useMay("editor") && ((each) => <Actions of={each} />),
        }}
      />
    </Page>
  );
}

function Actions({ of: { id, status, triggerName, backendName } }: { of: Delivery }) {
  const what = `this delivery of ${triggerName} to ${backendName}`;
  const cancel = async () => `Cancelled ${counted((await change(cancelDeliveries, { id })).cancelled)}.`;
  return (
    <>
      {status === "pending" && (
        <Action
          label="Cancel"
          title={`Cancel ${what}?`}
          submit="Cancel delivery"
          look="danger"
          run={cancel}
        />
      )}
      <Action
        label="Resend"
        title={`Resend ${what}?`}
        run={() => change(ExecutionService.method.retryDelivery, { id }).then(() => "Resending 1 delivery.")}
      />
    </>
  );
}
