import { type Backend, BackendService } from "../../../gen/manager/v1/backend_pb.js";
import { change } from "../state/api.js";
import { useMay } from "../state/viewer.js";
import { Action, Switch } from "../ui/action.js";
import { Field, textOf } from "../ui/form.js";
import { A } from "../ui/page.js";
import { PagedTable } from "../ui/table.js";
import { Status, Time } from "../ui/values.js";
import { SecretActions } from "./actions.js";

const { listBackends, updateBackend, deleteBackend } = BackendService.method;

const statusOf = ({ enabled, disabledReason, failingSince }: Backend) =>
  disabledReason === "gone" ? "gone" : !enabled ? "disabled" : failingSince ? "failing" : "active";

export const BackendTable = ({ request }: { request: { tenantId: string; machineUserId?: string } }) => (
  <PagedTable
    method={listBackends}
    request={request}
    rowsOf={(reply) => reply.backends}
    empty={
      <>
        There are no backends. An editor adds one here, or a machine user with{" "}
        <code>POST /api/machine/register-backend</code>.
      </>
    }
    columns={{
      Backend: ({ id, name, description }) => (
        <>
          <A to="/deliveries" filters={{ backend: id }}>
            {name}
          </A>
          <small className="quiet">{description}</small>
        </>
      ),
      Status: (backend) => (
        <>
          <Status is={statusOf(backend)} />
          {backend.failingSince && (
            <small className="quiet">
              since <Time of={backend.failingSince} />
            </small>
          )}
        </>
      ),
      URL: ({ callbackUrl, hasCallbackToken, machineUserId }) => (
        <>
          <code>{callbackUrl}</code>
          <small className="quiet">
            {hasCallbackToken && "With a callback token. "}
            {!request.machineUserId && <A to={`/machine-users/${machineUserId}`}>Its machine user</A>}
          </small>
        </>
      ),
      Actions: useMay("editor") && ((backend) => <Actions of={backend} />),
    }}
  />
);

function Actions({ of }: { of: Backend }) {
  const { id, name } = of;
  async function save(form: FormData) {
    const changed = (field: "name" | "callbackUrl" | "description") =>
      textOf(form, field) === of[field] ? undefined : textOf(form, field);
    const callbackToken = textOf(form, "callbackToken") || (form.has("dropToken") ? "" : undefined);
    await change(updateBackend, {
      id,
      name: changed("name"),
      callbackUrl: changed("callbackUrl"),
      description: changed("description"),
      callbackToken,
    });
    return "Saved.";
  }
  return (
    <>
      <SecretActions of={of} />
      <Action label="Edit" title={`Edit ${name}`} submit="Save" run={save}>
        <Field name="name" label="Name" defaultValue={name} required />
        <Field name="callbackUrl" label="Callback URL" defaultValue={of.callbackUrl} required />
        <Field name="description" label="Description" defaultValue={of.description} />
        <Field
          name="callbackToken"
          label="New callback token"
          type="password"
          hint="Sent as Bearer. The present one stays unless the URL's origin changes."
        />
        {of.hasCallbackToken && <Field name="dropToken" label="Remove its callback token" type="checkbox" />}
      </Action>
      <Switch
        name={name}
        isEnabled={of.enabled}
        effect="It is not called until you enable it, and deliveries that fall due meanwhile fail."
        set={(enabled) => change(updateBackend, { id, enabled })}
      />
      <Action
        label="Delete"
        title={`Delete the backend ${name}?`}
        look="danger"
        run={() => change(deleteBackend, { id }).then(() => `Deleted ${name}.`)}
      >
        <p>Its pending deliveries fail, and its history stays.</p>
      </Action>
    </>
  );
}
