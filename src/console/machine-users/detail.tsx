import { useQuery } from "@connectrpc/connect-query";
import { AuditService } from "../../../gen/manager/v1/audit_pb.js";
import { type MachineUser, MachineUserService } from "../../../gen/manager/v1/machine_user_pb.js";
import { UsageService } from "../../../gen/manager/v1/usage_pb.js";
import { AUDIT_COLUMNS } from "../audit/screen.js";
import { NewBackend } from "../backends/actions.js";
import { BackendTable } from "../backends/table.js";
import { REFUSAL_COLUMNS } from "../refusals/screen.js";
import { useGoTo } from "../state/address.js";
import { change } from "../state/api.js";
import { Action, Switch } from "../ui/action.js";
import { controlText } from "../ui/expiry.js";
import { textOf } from "../ui/form.js";
import { A, Empty, Facts, Loaded, Page, Section } from "../ui/page.js";
import { PagedTable, Table } from "../ui/table.js";
import { SpanFilter, UsageChart, useSpan } from "../ui/usage-chart.js";
import { Status, Tags, Time } from "../ui/values.js";
import { Credentials } from "./credentials.js";
import { MachineUserFields, machineUserOf, metadataText, RateLimit, statusOf, windowOf } from "./fields.js";
import { TrustRules } from "./trust-rules.js";

const { getMachineUser, updateMachineUser, deleteMachineUser, getRateLimit, resetRateLimit } =
  MachineUserService.method;

export function MachineUserScreen({ id }: { id: string }) {
  const query = useQuery(getMachineUser, { id });
  const span = useSpan();
  const usage = useQuery(
    UsageService.method.getMachineUserUsage,
    { id, since: span.since },
    { refetchInterval: 10_000 },
  );
  const user = query.data?.machineUser;
  const limit = useQuery(
    getRateLimit,
    { id },
    { enabled: user?.rateLimit !== undefined, refetchInterval: 5000 },
  );
  const back = <A to="/machine-users">Machine users</A>;
  const history = (
    <>
      <Section title="Usage" actions={<SpanFilter />}>
        <Loaded query={usage}>{(reply) => <UsageChart usage={reply.usage} span={span} />}</Loaded>
      </Section>
      <Section title="Refusals">
        <PagedTable
          method={UsageService.method.listRefusals}
          request={{ machineUserId: id }}
          pageSize={5}
          isLive
          rowsOf={(reply) => reply.refusals}
          empty="It has not been refused."
          columns={REFUSAL_COLUMNS}
        />
      </Section>
    </>
  );
  if (!user)
    return (
      <Page title="Machine user" about={back}>
        {usage.data && query.isError ? (
          <>
            <p className="notice">This machine user has been deleted. Its usage and refusals are kept.</p>
            {history}
          </>
        ) : (
          <Loaded query={query}>{() => null}</Loaded>
        )}
      </Page>
    );

  return (
    <Page
      title={user.username}
      about={
        <>
          {back} / <bdi>{user.name}</bdi>
        </>
      }
      actions={<Actions user={user} />}
    >
      <Facts
        of={{
          Status: <Status is={statusOf(user)} />,
          Scopes: <Tags of={user.scopes} />,
          "Rate limit": <RateLimit user={user} state={limit.data?.state} />,
          "Last used": <Time of={user.lastUsedAt} />,
          Expires: <Time of={user.expiresAt} />,
          Metadata: <Tags of={Object.entries(user.metadata).map((entry) => entry.join("="))} />,
          Id: <code>{id}</code>,
        }}
      />
      <Credentials user={user} />
      <TrustRules user={user} />
      {history}
      <Section title="Backends" actions={<NewBackend owner={user} />}>
        <BackendTable request={{ tenantId: user.tenantId, machineUserId: id }} />
      </Section>
      <Section title="Recent changes">
        <Changes user={user} />
      </Section>
    </Page>
  );
}

function Actions({ user }: { user: MachineUser }) {
  const { id, username, enabled } = user;
  const goTo = useGoTo();

  async function save(form: FormData) {
    const changes = machineUserOf(form);
    // Only what differs is sent, so that the audit log says what changed, and a past expiry may stay.
    const differs = {
      username: changes.username !== username,
      name: changes.name !== user.name,
      scopes: `${changes.scopes}` !== `${user.scopes}`,
      expires_at: textOf(form, "expiresAt") !== controlText(user.expiresAt),
      rate_limit:
        changes.rateLimit?.requests !== user.rateLimit?.requests ||
        windowOf(changes.rateLimit) !== windowOf(user.rateLimit),
      metadata: metadataText(changes.metadata) !== metadataText(user.metadata),
    };
    const paths = Object.entries(differs).flatMap(([path, isChanged]) => (isChanged ? [path] : []));
    if (paths.length > 0) await change(updateMachineUser, { id, updateMask: { paths }, ...changes });
    return "Saved.";
  }

  async function remove() {
    await change(deleteMachineUser, { id });
    goTo("/machine-users");
    return `Deleted ${username}.`;
  }

  return (
    <>
      <Action label="Edit" title={`Edit ${username}`} submit="Save" run={save}>
        <MachineUserFields user={user} />
      </Action>
      {user.rateLimit && (
        <Action
          label="Reset limit"
          title={`Reset the rate limit of ${username}?`}
          submit="Reset"
          run={() => change(resetRateLimit, { id }).then(() => "The count starts again.")}
        >
          <p>It may make {user.rateLimit.requests.toLocaleString()} more requests in the current window.</p>
        </Action>
      )}
      <Switch
        name={username}
        isEnabled={enabled}
        effect="Its credentials are refused at once, and its backends are not called, until you enable it."
        set={(value) => change(updateMachineUser, { id, enabled: value })}
      />
      <Action label="Delete" title={`Delete ${username}?`} look="danger" run={remove}>
        <p>Its credentials and backends go with it. This cannot be undone.</p>
      </Action>
    </>
  );
}

/** The log files a credential's events under its machine user's name. */
function Changes({ user: { id, tenantId, username } }: { user: MachineUser }) {
  const list = AuditService.method.listAuditEvents;
  const own = useQuery(list, { resourceId: id, pageSize: 8 });
  const ofCredentials = useQuery(list, {
    tenantId,
    resourceType: "credential",
    resourceName: username,
    pageSize: 8,
  });
  return (
    <Loaded query={own}>
      {({ auditEvents }) => {
        const all = [...auditEvents, ...(ofCredentials.data?.auditEvents ?? [])].sort((a, b) =>
          a.id < b.id ? 1 : -1,
        );
        if (all.length === 0) return <Empty>The audit log holds no changes to it.</Empty>;
        return (
          <Table
            rows={all.slice(0, 8)}
            columns={{ ...AUDIT_COLUMNS, Resource: false }}
            keyOf={(event) => event.id}
          />
        );
      }}
    </Loaded>
  );
}
