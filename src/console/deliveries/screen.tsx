import { useQuery } from "@connectrpc/connect-query";
import type { ReactNode } from "react";
import { BackendService } from "../../../gen/manager/v1/backend_pb.js";
import { type CountDeliveriesResponse, DeliveryService } from "../../../gen/manager/v1/delivery_pb.js";
import { TriggerService } from "../../../gen/manager/v1/trigger_pb.js";
import { useFilter } from "../state/address.js";
import { change } from "../state/api.js";
import { useMay, useViewer } from "../state/viewer.js";
import { Action } from "../ui/action.js";
import { ChoiceFilter, SinceFilter, useSince } from "../ui/filters.js";
import { A, Loaded, Page } from "../ui/page.js";
import { PagedTable } from "../ui/table.js";
import { Time } from "../ui/values.js";
import { DeliveryStatus, LastResult } from "./attempts.js";
import { cancelText, counted, DeliveryActions, inFlightText } from "./detail.js";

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
  const cancel = async () => cancelText(await change(cancelDeliveries, filters));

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
            <Counts filters={filters}>{({ resendable }) => `This resends ${counted(resendable)}.`}</Counts>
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
            <Counts filters={filters}>
              {({ pending, inFlight }) => `This cancels ${counted(pending)}.${inFlightText(inFlight)}`}
            </Counts>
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
          Attempts: (each) => <LastResult of={each} />,
          Actions: useMay("editor") && ((each) => <DeliveryActions of={each} />),
        }}
      />
    </Page>
  );
}

function Counts({
  filters,
  children,
}: {
  filters: object;
  children(counts: CountDeliveriesResponse): ReactNode;
}) {
  const query = useQuery(DeliveryService.method.countDeliveries, filters);
  return <Loaded query={query}>{(counts) => <p>{children(counts)}</p>}</Loaded>;
}
