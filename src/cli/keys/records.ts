import { CsvError, parse } from "csv-parse/sync";
import { invalid } from "../../core/errors.js";
import { parseJsonText } from "../../core/json-text.js";
import { withoutEndMark } from "../../core/text.js";

/** A row of a file. Its values are by column name, as written. */
export interface Row {
  line: number;
  values: Record<string, unknown>;
  problem?: string;
}

/** Column names match in any case, and with or without spaces, hyphens and underscores. */
export const plainName = (name: string) => name.toLowerCase().replace(/[\s_-]/g, "");

/** The rows of JSON lines, or of CSV as a spreadsheet saves it. Errors quote nothing: any cell may be a key. */
export function readRows(whole: string): Row[] {
  // Joined files have byte-order marks inside.
  const text = withoutEndMark(whole).replaceAll("\uFEFF", "").replace(/\r\n?/g, "\n");
  if (/^\s*\[/.test(text))
    throw invalid("The file is a JSON array. Write an object on each line, as jq -c '.[]' does");
  return /^\s*\{/.test(text) ? jsonRows(text) : csvRows(text);
}

const jsonRows = (text: string): Row[] =>
  text.split("\n").flatMap((content, index) => {
    if (content.trim() === "") return [];
    const json = parseJsonText(content, `Line ${index + 1}`);
    if (typeof json !== "object" || !json || Array.isArray(json))
      throw invalid(`Line ${index + 1} is not a JSON object`);
    return { line: index + 1, values: json as Row["values"] };
  });

/** The header is the first line that has `username` as a cell, under whichever separator makes it one. */
function findHeader(lines: string[]) {
  for (const [index, line] of lines.entries()) {
    const delimiter = [",", ";", "\t", "|"].find((each) => {
      const cells = line.split(each).map((cell) => plainName(cell.replaceAll('"', "")));
      return cells.includes("username") && cells.length > 1;
    });
    if (delimiter) return { index, delimiter };
  }
  throw invalid("The file has no header. Near its top, a line must name the columns, such as username,key");
}

function csvRows(text: string): Row[] {
  const lines = text.split("\n");
  const { index, delimiter } = findHeader(lines.slice(0, 50));
  // What is above the header becomes empty lines, so that line numbers stay right.
  const [header, ...records] = parseCsv(lines.fill("", 0, index).join("\n"), delimiter);
  const names = header?.record.map((name) => name.trim()) ?? [];
  const named = names.filter(Boolean).map(plainName);
  if (new Set(named).size < named.length) throw invalid("The header names a column twice");
  return records
    .filter(({ record }) => record.some((cell) => cell.trim() !== "") && `${record}` !== `${header?.record}`)
    .map(({ record, info }) => ({
      line: info.lines,
      values: Object.fromEntries(
        names.flatMap((name, column) => (name ? [[name, record[column]?.trim()]] : [])),
      ),
      problem:
        record.length <= names.findLastIndex(Boolean)
          ? "it has fewer cells than the header"
          : record.some((cell, column) => cell.trim() !== "" && !names[column])
            ? "it has a cell under no column's name"
            : undefined,
    }));
}

function parseCsv(text: string, delimiter: string) {
  try {
    const options = {
      delimiter,
      info: true,
      relax_column_count: true,
      skip_empty_lines: true,
      trim: delimiter !== "\t",
    };
    return parse(text, options) as unknown as { record: string[]; info: { lines: number } }[];
  } catch (error) {
    throw error instanceof CsvError
      ? invalid(`Line ${error.lines}: a quotation mark is out of place, or never closed`)
      : error;
  }
}
