import { useEffect } from "react";
import { createStore } from "../state/store.js";

export const toast = createStore("");

/** Says for a few seconds what has just been done. */
export function Toast() {
  const text = toast.useValue();
  useEffect(() => {
    const timer = text ? setTimeout(toast.set, 6000, "") : undefined;
    return () => clearTimeout(timer);
  }, [text]);
  return (
    <div className="toast" role="status">
      {text}
    </div>
  );
}
