const TOKEN = /\b((?:muser|pfy)_\S{6}|eyJ[\w-]{6}(?=[\w-]*\.))[^\s"]+/g;

/** Cuts each of our tokens in a text down to the prefix that lists show anyway. It does the same to any JWT. */
export const redactTokens = (text: string) => text.replace(TOKEN, "$1…");

export const containsToken = (text: string) => redactTokens(text) !== text;
