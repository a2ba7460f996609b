import { create } from "@bufbuild/protobuf";
import { type FieldMask, FieldMaskSchema } from "@bufbuild/protobuf/wkt";
import { invalid } from "../core/errors.js";
import { isEmpty } from "../core/objects.js";
import { quoteName } from "../core/text.js";
import type { Json } from "./decode-json.js";
import type { Field } from "./fields.js";

/** Leaves an update with a mask that names exactly what changes, and with every other field empty. */
export function applyMask(changeable: Field[], request: Json, mask: FieldMask | undefined): FieldMask {
  const isSent = ({ key, list, kind }: Field) =>
    list || kind === "map" ? !isEmpty(request[key]) : request[key] !== undefined;
  const named = (mask?.paths ?? []).map((path) => {
    const field = changeable.find(({ name, desc }) => path === desc.name || path === name);
    if (!field) throw invalid(`updateMask names ${quoteName(path)}, which is not a field that can change`);
    return field;
  });
  const changing = changeable.filter(named.length > 0 ? (field) => named.includes(field) : isSent);

  for (const field of changeable) {
    if (!changing.includes(field))
      request[field.key] = field.list ? [] : field.kind === "map" ? {} : undefined;
    else if (field.kind === "string") request[field.key] ??= "";
    else if (field.kind === "int") request[field.key] ??= 0;
    else if (field.optional && !isSent(field)) throw invalid(`${field.name} cannot be cleared`);
  }
  return create(FieldMaskSchema, { paths: changing.map(({ desc }) => desc.name) });
}
