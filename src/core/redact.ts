const TOKEN = /\b((?:muser|pfy)_\S{6})[^\s"]+/g;

/** Cuts each token in a text down to the prefix that lists show anyway. */
export const redactTokens = (text: string) => text.replace(TOKEN, "$1…");

export const containsToken = (text: string) => redactTokens(text) !== text;
