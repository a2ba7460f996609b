/** The largest request, unless its RPC says otherwise. */
export const MAX_BODY_BYTES = 64 * 1024;
