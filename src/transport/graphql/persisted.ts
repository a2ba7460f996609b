import type { Json } from "../../api/decode-json.js";

/** Whether a request has the hash of an automatic persisted query in place of its text. */
export const hasOnlyQueryHash = ({ query, extensions }: Json) =>
  !query && JSON.stringify(extensions ?? null).includes("persistedQuery");

/** On exactly this error, Apollo, urql and other clients send the query's text instead. */
export const SEND_THE_TEXT = {
  errors: [{ message: "PersistedQueryNotSupported", extensions: { code: "PERSISTED_QUERY_NOT_SUPPORTED" } }],
};
