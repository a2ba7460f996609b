export const isUuid = (text: string) => /^[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}$/i.test(text);

/** Splits what a user typed into an id filter and a name filter. One of the two is empty. */
export const idOrName = (text = "") => (isUuid(text) ? [text, ""] : ["", text]);
