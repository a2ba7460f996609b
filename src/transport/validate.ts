import { create, type DescMessage, type JsonValue, type Message, toJson } from "@bufbuild/protobuf";
import {
  type FieldMask,
  FieldMaskSchema,
  type Timestamp,
  type Value,
  ValueSchema,
} from "@bufbuild/protobuf/wkt";
import { ApiError, invalid } from "../core/errors.js";
import { isStorable, isUuid, quoteName } from "../core/text.js";
import { type Field, fieldsOf } from "./fields.js";

const MAX_TEXT = 200;
const MAX_ITEMS = 100;
const MAX_JSON_DEPTH = 30;
const YEAR_10000 = 253_402_300_800n;

type Values = Record<string, unknown>;

/** Checks a request against its fields' rules, and tidies it in place. */
export function validatorFor(input: DescMessage): (request: Message) => void {
  const fields = fieldsOf(input);
  const mask = fields.find(({ kind }) => kind === "mask");
  const changeable = fields.filter((field) => field !== mask && field.name !== "id");
  return (request: Values) => {
    if (mask) request[mask.key] = applyMask(changeable, request, request[mask.key] as FieldMask | undefined);
    checkFields(fields, request);
  };
}

function checkFields(fields: Field[], values: Values): void {
  for (const field of fields) {
    const value = values[field.key];
    if (value === undefined) continue;
    if (!Array.isArray(value)) values[field.key] = check(field, value);
    else if (value.length <= MAX_ITEMS) values[field.key] = value.map((item) => check(field, item));
    else throw invalid(`${field.name} may hold ${MAX_ITEMS} items at most`);
  }
}

function check(field: Field, value: unknown): unknown {
  const { kind, name, desc } = field;
  if (kind === "string") return checkText(field, value as string);
  if (kind === "int" && (value as number) < 0) throw invalid(`${name} cannot be negative`);
  if (kind === "timestamp") checkTimestamp(name, value as Timestamp);
  if (kind === "json") checkJson(name, asJson(name, value as Value));
  if (kind === "message" && desc.message) checkFields(fieldsOf(desc.message), value as Values);
  return value;
}

function checkText({ name, rule, list }: Field, raw: string): string {
  const text = rule.verbatim ? raw : raw.trim();
  if (text === "" && rule.required) throw invalid(`${name} is required`);
  if (rule.verbatim || (text === "" && !list)) return text;

  if (rule.id) {
    if (isUuid(text)) return text.toLowerCase();
    throw list
      ? invalid(`${name} must hold UUIDs`)
      : new ApiError("NOT_FOUND", `Not found: ${name} is not a UUID`);
  }
  if (rule.oneOf.length > 0) {
    if (rule.oneOf.includes(text.toLowerCase())) return text.toLowerCase();
    throw invalid(`${name} must be one of ${rule.oneOf.join(", ")}`);
  }
  if (!isStorable(text)) throw invalid(`${name} cannot hold a NUL or a lone surrogate`);
  const max = rule.maxLength || MAX_TEXT;
  if (text.length > max && [...text].length > max)
    throw invalid(`${name} may be ${max} characters long at most`);
  return text;
}

function checkTimestamp(name: string, { seconds, nanos }: Timestamp): void {
  if (seconds < 0n || seconds >= YEAR_10000 - 1n || nanos < 0 || nanos >= 1e9) {
    throw invalid(`${name} must lie in the years 1970 to 9999`);
  }
}

function asJson(name: string, value: Value): JsonValue {
  try {
    return toJson(ValueSchema, value);
  } catch {
    throw invalid(`${name} holds a value that JSON cannot express`);
  }
}

/** Refuses JSON that would not come out of protobuf as it went in. */
export function checkJson(name: string, json: unknown, depth = 0): void {
  if (typeof json === "number" && !(Math.abs(json) <= Number.MAX_SAFE_INTEGER)) {
    throw invalid(`${name} holds a number beyond 2^53, which would lose digits. Send it as a string`);
  }
  if (typeof json === "string" && !json.isWellFormed()) throw invalid(`${name} cannot hold a lone surrogate`);
  if (typeof json !== "object" || json === null) return;
  if (depth === MAX_JSON_DEPTH) throw invalid(`${name} may be nested ${MAX_JSON_DEPTH} deep at most`);
  for (const [key, value] of Object.entries(json)) {
    if (key === "__proto__") throw invalid(`${name} cannot hold the key __proto__`);
    checkJson(name, key);
    checkJson(name, value, depth + 1);
  }
}

/** Leaves an update with a mask that names exactly what changes, and with every other field empty. */
function applyMask(changeable: Field[], request: Values, mask: FieldMask | undefined): FieldMask {
  const isSent = ({ key, list }: Field) =>
    list ? (request[key] as unknown[]).length > 0 : request[key] !== undefined;
  const named = (mask?.paths ?? []).map((path) => {
    const field = changeable.find(({ name, desc }) => path === desc.name || path === name);
    if (!field) throw invalid(`updateMask names ${quoteName(path)}, which is not a field that can change`);
    return field;
  });
  const changing = changeable.filter(named.length > 0 ? (field) => named.includes(field) : isSent);

  for (const field of changeable) {
    if (!changing.includes(field)) request[field.key] = field.list ? [] : undefined;
    else if (field.kind === "string") request[field.key] ??= "";
    else if (field.optional && !isSent(field)) throw invalid(`${field.name} cannot be cleared`);
  }
  return create(FieldMaskSchema, { paths: changing.map(({ desc }) => desc.name) });
}
