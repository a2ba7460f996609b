import { readFile } from "node:fs/promises";
import { fromJson, type JsonValue } from "@bufbuild/protobuf";
import { type Timestamp, timestampFromDate, type Value, ValueSchema } from "@bufbuild/protobuf/wkt";
import { type Command, Option } from "commander";
import { fromNow, parseDuration } from "../core/duration.js";
import { invalid } from "../core/errors.js";
import { parseJsonText } from "../core/json-text.js";
import { checkJson } from "../core/json-value.js";
import { decodeText } from "../core/text.js";
import { parseTime } from "../core/timestamp.js";
import { flagOf, type SettingName } from "../server/read-settings.js";
import { definitions } from "../server/settings.js";
import { readStandardInput } from "./prompt.js";

/** A time, or a duration from now (`direction` 1) or ago (-1). */
export function timeOf(text: string | undefined, flag: string, direction = 1): Timestamp | undefined {
  if (text === undefined) return undefined;
  const ms = parseDuration(text);
  return timestampFromDate(
    ms === undefined ? parseTime(text, `${flag}, if not a duration like 30d,`) : fromNow(direction * ms),
  );
}

export const EXPIRES = [
  "--expires <when>",
  "a duration such as 90d, a time such as 2030-01-31T09:00:00Z, or never",
] as const;

export const expiryOf = (text: string | undefined) =>
  text === "never" ? undefined : timeOf(text, "--expires");

export function secondsOf(text: string): number {
  const ms = parseDuration(text);
  if (ms === undefined || ms / 1000 >= 2 ** 31) throw invalid("A duration must look like 30s, 10m, 2h or 7d");
  return Math.ceil(ms / 1000);
}

export function countOf(text: string): number {
  if (/^[1-9]\d{0,8}$/.test(text)) return Number(text);
  throw invalid("--limit must be a whole number above 0");
}

/** For an option that may be given more than once. An empty value gives an empty list. */
export const collect = (value: string, earlier: string[] = []) =>
  value === "" ? earlier : [...earlier, value];

export async function readTextFile(path: string): Promise<string> {
  const text = path === "-" ? await readStandardInput() : decodeText(await readFile(path), path);
  if (text.trim() === "") throw invalid(`${path === "-" ? "Standard input" : path}: the file is empty`);
  return text;
}

export const PAYLOAD = ["--payload <json>", "JSON, @FILE, or @- for standard input"] as const;

export async function payloadOf(text: string | undefined): Promise<Value | undefined> {
  if (text === undefined) return undefined;
  const source = text.startsWith("@") ? await readTextFile(text.slice(1)) : text;
  const json = parseJsonText(source, "--payload") as JsonValue;
  checkJson("--payload", json);
  return fromJson(ValueSchema, json);
}

/** The mask of an update: the proto names of the fields whose flags were given. */
export function maskOf(flags: Record<string, unknown>): { paths: string[] } {
  const paths = Object.keys(flags).filter((name) => flags[name] !== undefined);
  if (paths.length === 0) throw invalid("Nothing to change. Add --help for the flags");
  return { paths };
}

/** Adds settings as flags. `--data-dir` is the program's own. */
export function withSettings(command: Command, names: SettingName[]): Command {
  for (const name of names.filter((each) => each !== "dataDir")) {
    const { env, help, fallback }: { env: string; help: string; fallback?: string } = definitions[name];
    const notes = `${fallback ? `default: ${fallback}, ` : ""}env: ${env}`;
    command.addOption(new Option(`${flagOf(name)} <value>`, `${help} (${notes})`));
  }
  return command;
}
