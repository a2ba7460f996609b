import { useSyncExternalStore } from "react";

/** One value that the whole page shares. What the server holds belongs in the query cache instead. */
export function createStore<Value>(initial: Value, onChange: (value: Value) => void = () => {}) {
  let value = initial;
  const listeners = new Set<() => void>();
  const get = () => value;
  function subscribe(listener: () => void) {
    listeners.add(listener);
    return () => void listeners.delete(listener);
  }
  return {
    get,
    useValue: () => useSyncExternalStore(subscribe, get),
    set(next: Value): void {
      value = next;
      onChange(next);
      for (const listener of listeners) listener();
    },
  };
}
