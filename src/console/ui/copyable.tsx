import { useRef, useState } from "react";

export function Copyable({ what, text }: { what: string; text: string }) {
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
