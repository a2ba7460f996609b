import { type KeyToImport, KeyToImportSchema } from "../../../gen/manager/v1/machine_user_pb.js";
import { decodeJson } from "../../api/decode-json.js";
import { validatorFor } from "../../api/validate.js";
import { invalid } from "../../core/errors.js";
import { quoteName } from "../../core/text.js";
import { plainName, type Row } from "./records.js";

const COLUMNS = ["username", "key", "sha256", "name", "scopes", "expiresAt", "enabled"];
const SYNONYMS = {
  plain: "key",
  apikey: "key",
  scope: "scopes",
  expires: "expiresAt",
  importedkey: "importedKey",
};
const columns = new Map([
  ...COLUMNS.map((name) => [plainName(name), name] as const),
  ...Object.entries(SYNONYMS),
]);

/** A column that is not understood may say that a key is revoked, so it is never dropped unasked. */
export function checkColumns(rows: Row[], ignored: string[]): void {
  const names = new Set(rows.flatMap(({ values }) => Object.keys(values)));
  const unknown = [...names].filter(
    (name) => !columns.has(plainName(name)) && !ignored.includes(plainName(name)),
  );
  if (unknown.length === 0) return;
  const shown = unknown.slice(0, 10).map((name) => quoteName(name.replaceAll(" ", "_")));
  throw invalid(
    `Unknown column ${shown.join(", ")}. The columns are ${COLUMNS.join(", ")}. To leave one out, add --ignore NAME`,
  );
}

const validate = validatorFor(KeyToImportSchema);

export function toKey({ values, problem }: Row, ignored: string[]): KeyToImport {
  if (problem) throw invalid(problem);
  const cells: Record<string, unknown> = {};
  for (const [name, value] of Object.entries(values)) {
    const column = columns.get(plainName(name));
    if (!column || value === "" || value === null || ignored.includes(plainName(name))) continue;
    if (column in cells) throw invalid(`it gives ${column} twice`);
    cells[column] = value;
  }
  const { key, sha256, importedKey, scopes, expiresAt, enabled, ...others } = cells;
  if (/^\d[.,]\d+E\+\d+$/i.test(`${key ?? sha256}`))
    throw invalid("a spreadsheet has rounded the key as a number");
  if ([key, sha256, importedKey].filter(Boolean).length !== 1)
    throw invalid("it needs a key or a sha256, and not both");
  const json = {
    ...others,
    importedKey: importedKey ?? { plain: key, sha256 },
    scopes:
      typeof scopes === "string"
        ? scopes
            .replace(/^\{(.*)\}$/, "$1")
            .split(/[\s,]+/)
            .filter(Boolean)
        : scopes,
    expiresAt: expiresAt === undefined ? undefined : timeText(`${expiresAt}`),
    enabled:
      /^(true|t|yes|1)$/i.test(`${enabled}`) || (/^(false|f|no|0)$/i.test(`${enabled}`) ? false : enabled),
  };
  const message = decodeJson(KeyToImportSchema, json, false);
  validate(message);
  return message as KeyToImport;
}

/** Also takes a day, PostgreSQL's form, and seconds or milliseconds since 1970. */
function timeText(text: string): string {
  if (/^\d{10}(\d{3})?$/.test(text)) return new Date(Number(text.padEnd(13, "0"))).toISOString();
  return text
    .replace(/^\d{4}-\d\d-\d\d$/, "$&T00:00:00Z")
    .replace(/(:\d\d(?:\.\d+)?[+-]\d\d)(\d\d)?$/, (_, time, minutes = "00") => `${time}:${minutes}`);
}
