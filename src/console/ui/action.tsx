import { type ReactNode, useEffect, useId, useRef, useState } from "react";
import { type Need, useMay } from "../state/viewer.js";
import { Form } from "./form.js";
import { toast } from "./toast.js";

/** A modal dialog. The browser holds the keyboard in it, and closes it on Escape unless that would lose something. */
export function Dialog({
  title,
  ignoresEscape,
  onClose,
  children,
}: {
  title: string;
  ignoresEscape?: boolean;
  onClose(): void;
  children: (close: () => void) => ReactNode;
}) {
  const dialog = useRef<HTMLDialogElement>(null);
  const id = useId();
  useEffect(() => {
    if (!dialog.current?.open) dialog.current?.showModal();
  }, []);
  return (
    <dialog
      ref={dialog}
      aria-labelledby={id}
      onClose={onClose}
      closedby={ignoresEscape ? "none" : undefined}
      onCancel={(event) => ignoresEscape && event.preventDefault()}
    >
      <h2 id={id}>{title}</h2>
      {children(() => dialog.current?.close())}
    </dialog>
  );
}

interface Props {
  label: string;
  /** Asks the question, and names the target. */
  title: string;
  submit?: string;
  need?: Need;
  look?: "primary" | "danger";
  /** Makes the change. Text that it returns is shown as its result. */
  run(form: FormData): Promise<unknown>;
  children?: ReactNode;
}

/** A button that asks in a dialog before it changes anything. Those who may not use it do not see it. */
export function Action({ label, title, submit = label, need = "editor", look, run, children }: Props) {
  const [isOpen, setOpen] = useState(false);
  if (!useMay(need)) return null;
  async function finish(form: FormData, close: () => void) {
    const result = await run(form);
    close();
    if (typeof result === "string") toast.set(result);
  }
  return (
    <>
      <button type="button" className={look} title={title} onClick={() => setOpen(true)}>
        {label}
      </button>
      {isOpen && (
        <Dialog title={title} onClose={() => setOpen(false)}>
          {(close) => (
            <Form
              submit={submit}
              isDangerous={look === "danger"}
              run={(form) => finish(form, close)}
              onCancel={close}
            >
              {children}
            </Form>
          )}
        </Dialog>
      )}
    </>
  );
}

/** Enables or disables something, given what disabling it will do. */
export function Switch(props: {
  name: string;
  isEnabled: boolean;
  effect: string;
  set(enabled: boolean): Promise<unknown>;
}) {
  const { name, isEnabled, effect, set } = props;
  const label = isEnabled ? "Disable" : "Enable";
  return (
    <Action
      label={label}
      title={`${label} ${name}?`}
      run={() => set(!isEnabled).then(() => `${label}d ${name}.`)}
    >
      {isEnabled && <p>{effect}</p>}
    </Action>
  );
}
