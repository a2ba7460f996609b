/** Every OAuth token of ours begins with this: `{"typ":"at+jwt"` in base64url. */
export const OAUTH_TOKEN_START = "eyJ0eXAiOiJhdCtqd3Qi";

/** It must fit in a header, beside others. */
export const MAX_OAUTH_TOKEN_LENGTH = 8000;
