import { createStore } from "./store.js";

export interface Session {
  token?: string;
  /** Whether `manager console` brought the token, so that signing out may end it. */
  isFromLink?: boolean;
  /** Whether the server has refused the token that was here before. */
  hasEnded?: boolean;
}

const KEY = "manager.session";

/** Kept for this tab alone, so that a reload stays signed in and closing the tab does not. */
export const session = createStore<Session>(JSON.parse(sessionStorage.getItem(KEY) ?? "{}"), (next) =>
  next.token ? sessionStorage.setItem(KEY, JSON.stringify(next)) : sessionStorage.removeItem(KEY),
);

export const isSendable = (token: string) => /^[!-~]+$/.test(token);

function takeTokenFromLink(): void {
  const token = new URLSearchParams(location.hash.slice(1)).get("token");
  if (token === null) return;
  history.replaceState(null, "", location.pathname + location.search);
  if (isSendable(token)) session.set({ token, isFromLink: true });
}

takeTokenFromLink();
addEventListener("hashchange", takeTokenFromLink);
