import { useEffect, useRef, useState } from "react";
import { createStore } from "../state/store.js";
import { Dialog } from "./action.js";

/** A token that has just been made. It is held only while it is on the screen. */
export const newSecret = createStore<{ owner: string; token: string } | undefined>(undefined);

export function NewSecret() {
  const secret = newSecret.useValue();
  useEffect(() => () => newSecret.set(undefined), []);
  if (!secret) return null;
  const path = secret.token.startsWith("pfy_") ? "/api/whoami" : "/api/machine/check";
  return (
    <Dialog title={`The new token of ${secret.owner}`} onClose={() => newSecret.set(undefined)}>
      {(close) => (
        <div className="stack">
          <p className="notice">Save it now. It is not shown again.</p>
          <Copyable what="token" text={secret.token} />
          <p>To try it:</p>
          <Copyable
            what="command"
            text={`curl ${location.origin}${path} -H "Authorization: Bearer ${secret.token}"`}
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

function Copyable({ what, text }: { what: string; text: string }) {
  const code = useRef<HTMLElement>(null);
  const [label, setLabel] = useState(`Copy ${what}`);
  async function copy() {
    try {
      await navigator.clipboard.writeText(text);
      setLabel("Copied");
    } catch {
      // A page served over plain HTTP from another machine has no clipboard.
      getSelection()?.selectAllChildren(code.current as Node);
      setLabel(document.execCommand("copy") ? "Copied" : "Selected");
    }
  }
  return (
    <div className="copyable">
      <code ref={code}>{text}</code>
      <button type="button" onClick={copy} aria-live="polite">
        {label}
      </button>
    </div>
  );
}
