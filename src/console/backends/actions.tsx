import { callUnaryMethod } from "@connectrpc/connect-query";
import { type ReactNode, useState } from "react";
import { type Backend, BackendService } from "../../../gen/manager/v1/backend_pb.js";
import type { Attempt } from "../../../gen/manager/v1/execution_pb.js";
import { type MachineUser, MachineUserService } from "../../../gen/manager/v1/machine_user_pb.js";
import { AttemptResult } from "../deliveries/attempts.js";
import { change, transport } from "../state/api.js";
import { useTenantId } from "../state/viewer.js";
import { Action, Dialog } from "../ui/action.js";
import { Copyable } from "../ui/copyable.js";
import { Field, Select, textOf } from "../ui/form.js";

const { createBackend, getBackendSecret, rotateBackendSecret, testBackend } = BackendService.method;

/** Without an `owner`, the form asks which machine user will own the backend. */
export function NewBackend({ owner }: { owner?: MachineUser }) {
  const tenantId = useTenantId();
  async function create(form: FormData) {
    const username = textOf(form, "username");
    const found =
      owner ??
      (await callUnaryMethod(transport, MachineUserService.method.listMachineUsers, { tenantId, username }))
        .machineUsers[0];
    if (!found) throw new Error("username names no machine user of this tenant");
    const [name, callbackUrl] = [textOf(form, "name"), textOf(form, "callbackUrl")];
    await change(createBackend, { machineUserId: found.id, name, callbackUrl });
    return `Added ${name}. Give its service the signing secret.`;
  }
  return (
    <Action
      label="New backend"
      title="New backend"
      submit="Add"
      look={owner ? undefined : "primary"}
      run={create}
    >
      {!owner && <Field name="username" label="Machine user" hint="The username of its owner." required />}
      <Field
        name="name"
        label="Name"
        hint="If the owner has a backend with this name, that one gets the new URL."
        required
      />
      <Field
        name="callbackUrl"
        label="Callback URL"
        placeholder="https://"
        hint="An address that is not public must be in MANAGER_CALLBACK_ALLOW."
        required
      />
    </Action>
  );
}

const GRACES = [
  ["86400", "For a day"],
  ["3600", "For an hour"],
  ["0", "Not at all"],
];

export function SecretActions({ of: { id, name } }: { of: Backend }) {
  const [result, setResult] = useState<{ title: string; content: ReactNode }>();
  const showSecret = ({ secret }: { secret: string }) =>
    setResult({ title: `The signing secret of ${name}`, content: <Copyable what="secret" text={secret} /> });
  const showAttempt = ({ attempt }: { attempt?: Attempt }) =>
    setResult({ title: `The test of ${name}`, content: attempt && <AttemptResult of={attempt} /> });
  const secret = (form: FormData) =>
    form.has("rotate")
      ? change(rotateBackendSecret, { id, graceSeconds: Number(textOf(form, "graceSeconds")) })
      : change(getBackendSecret, { id });
  return (
    <>
      <Action
        label="Test"
        title={`Send ${name} a test callback?`}
        submit="Send"
        run={() => change(testBackend, { id }).then(showAttempt)}
      >
        <p>It is signed like any other, and has the type backend.test.</p>
      </Action>
      <Action
        label="Secret"
        title={`Show the signing secret of ${name}?`}
        submit="Show"
        run={(form) => secret(form).then(showSecret)}
      >
        <p>The audit log records that you saw it.</p>
        <Field name="rotate" label="Replace it with a new secret first" type="checkbox" />
        <Select name="graceSeconds" label="If it is replaced, also sign with the old one" options={GRACES} />
      </Action>
      {result && (
        <Dialog title={result.title} onClose={() => setResult(undefined)}>
          {(close) => (
            <div className="stack">
              {result.content}
              <div className="actions">
                <button type="button" className="primary" onClick={close}>
                  Done
                </button>
              </div>
            </div>
          )}
        </Dialog>
      )}
    </>
  );
}
