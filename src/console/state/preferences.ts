import { createStore } from "./store.js";

/** A choice that outlasts the tab. The stylesheet reads it from the root element. */
function preference(name: string) {
  const key = `manager.${name}`;
  document.documentElement.dataset[name] = localStorage.getItem(key) ?? "";
  return createStore(localStorage.getItem(key) ?? "", (value) => {
    localStorage.setItem(key, value);
    document.documentElement.dataset[name] = value;
  });
}

/** "light", "dark", or empty for the system's. */
export const theme = preference("theme");

/** "UTC", or empty for the local time zone. */
export const zone = preference("zone");

/** The ids of the tenants whose first steps have been hidden. */
export const hiddenSteps = preference("hiddenSteps");
