import { type DescMessage, toJson } from "@bufbuild/protobuf";
import {
  type FieldMask,
  type Timestamp,
  timestampDate,
  type Value,
  ValueSchema,
} from "@bufbuild/protobuf/wkt";
import { isEmpty } from "../core/objects.js";
import { formatTime } from "../core/timestamp.js";
import type { Json } from "./decode-json.js";
import { type Field, fieldsOf, type Kind, typeOf } from "./fields.js";

const zeros: Partial<Record<Kind, unknown>> = { bool: false, int: 0, count: 0 };

/** Whether every REST and GraphQL reply has the field. */
export const isAlwaysPresent = ({ list, optional, kind, rule }: Field) =>
  list ? !rule.omitEmpty : !optional && (rule.required || kind in zeros);

/**
 * A reply as REST and GraphQL show it. `false`, `0` and `[]` are written out but empty strings and maps are
 * not, a mix that protobuf's own JSON does not offer.
 */
export function encodeJson(schema: DescMessage, message: Json): Json {
  const json: Json = {};
  for (const field of fieldsOf(schema)) {
    const value = message[field.key];
    if ((field.kind === "map" || field.rule.omitEmpty) && isEmpty(value)) continue;
    if (field.list) json[field.name] = ((value ?? []) as unknown[]).map((item) => encodeValue(field, item));
    else if (value !== undefined && value !== "") json[field.name] = encodeValue(field, value);
    else if (!field.optional && field.kind in zeros) json[field.name] = zeros[field.kind];
  }
  return json;
}

function encodeValue(field: Field, value: unknown): unknown {
  switch (field.kind) {
    case "count":
      return Number(value);
    case "timestamp":
      return formatTime(timestampDate(value as Timestamp));
    case "json":
      return toJson(ValueSchema, value as Value);
    case "mask":
      return (value as FieldMask).paths.join(",");
    case "message":
      return encodeJson(typeOf(field), value as Json);
    default:
      return value;
  }
}
