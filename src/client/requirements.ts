export interface Requirements {
  /** The id or name of the only tenant to admit. */
  tenant?: string;
  /** Scopes that the machine user must all hold. */
  scopes?: string[];
}

export interface GuardOptions extends Requirements {
  /** A header that holds a bare token, such as `X-API-Key`. It is read when there is no `Authorization`. */
  header?: string;
}

const rules = new Map<string, [expected: string, fits: (value: unknown) => boolean]>([
  ["tenant", ["a string", (value) => typeof value === "string"]],
  [
    "scopes",
    [
      "an array of strings",
      (value) => Array.isArray(value) && [...value].every((scope) => typeof scope === "string"),
    ],
  ],
  ["header", ["the name of a header", (value) => typeof value === "string" && /^[\w-]+$/.test(value)]],
]);

/** What is wrong with these options, if anything. A requirement that is not understood must never be dropped. */
export function faultIn(options: unknown): string | undefined {
  if (Object.prototype.toString.call(options) !== "[object Object]")
    return "The requirements must be an object, such as { tenant, scopes }";
  const given = options as Record<string, unknown>;
  for (const name in given) {
    if (!rules.has(name)) return `Unknown option "${name}". The options are: ${[...rules.keys()].join(", ")}`;
  }
  for (const [name, [expected, fits]] of rules) {
    if (given[name] !== undefined && !fits(given[name])) return `The option "${name}" must be ${expected}`;
  }
  return undefined;
}
