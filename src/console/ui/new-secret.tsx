import { useEffect } from "react";
import { BASE_URL } from "../state/base-url.js";
import { createStore } from "../state/store.js";
import { Dialog } from "./action.js";
import { Copyable } from "./copyable.js";

/** A token that has just been made. It is held only while it is on the screen. */
export const newSecret = createStore<{ owner: string; token: string } | undefined>(undefined);

export function NewSecret() {
  const secret = newSecret.useValue();
  useEffect(() => () => newSecret.set(undefined), []);
  if (!secret) return null;
  const path = secret.token.startsWith("pfy_") ? "/api/whoami" : "/api/machine/check";
  return (
    <Dialog title={`The new token of ${secret.owner}`} ignoresEscape onClose={() => newSecret.set(undefined)}>
      {(close) => (
        <div className="stack">
          <p className="notice">Save it now. It is not shown again.</p>
          <Copyable what="token" text={secret.token} />
          <p>To try it:</p>
          <Copyable
            what="command"
            text={`curl ${BASE_URL}${path} -H "Authorization: Bearer ${secret.token}"`}
          />
          <div className="actions">
            <button type="button" className="primary" onClick={close}>
              Done
            </button>
          </div>
        </div>
      )}
    </Dialog>
  );
}
