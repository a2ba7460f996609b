import type { Json } from "../../api/decode-json.js";

/** Whether a request has the hash of an automatic persisted query in place of its text. */
export const isHashAlone = ({ query, extensions }: Json) =>
  !query && JSON.stringify(extensions ?? null).includes("persistedQuery");

/** The words on which Apollo, urql and others send the text instead. */
export const SEND_THE_TEXT = {
  errors: [{ message: "PersistedQueryNotSupported", extensions: { code: "PERSISTED_QUERY_NOT_SUPPORTED" } }],
};
