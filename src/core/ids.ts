export const isUuid = (text: string) => /^[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}$/i.test(text);

/** An id and a name, of which one is the text and the other empty. */
export const idOrName = (text = "") => (isUuid(text) ? [text, ""] : ["", text]);
