import { BASE_URL } from "./base-url.js";
import { createStore } from "./store.js";

export interface Session {
  token?: string;
  /** Whether `manager console` brought the token, so that signing out may end it. */
  isFromLink?: boolean;
  /** Whether the server has refused the token that was here before. */
  hasEnded?: boolean;
}

const KEY = `manager.session ${BASE_URL}`;

/** Kept in session storage, so that a reload stays signed in and closing the last tab does not. */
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

// Session storage belongs to one tab. So a new tab asks the open ones for their session, and they tell each other
// of a sign-out.
type TabMessage =
  { type: "ask" } | { type: "offer"; session: Session } | { type: "signed_out"; token?: string };
const otherTabs = new BroadcastChannel(KEY);
const tellOtherTabs = (message: TabMessage) => otherTabs.postMessage(message);
let isAsking = !session.get().token;

otherTabs.onmessage = ({ data }: MessageEvent<TabMessage>) => {
  const own = session.get();
  if (data.type === "ask" && own.token) tellOtherTabs({ type: "offer", session: own });
  if (data.type === "offer" && isAsking && !own.token) session.set(data.session);
  if (data.type === "signed_out" && data.token === own.token) session.set({});
};
if (isAsking) tellOtherTabs({ type: "ask" });
setTimeout(() => {
  isAsking = false;
}, 3000);

export function endSession(): void {
  tellOtherTabs({ type: "signed_out", token: session.get().token });
  isAsking = false;
  session.set({});
}
