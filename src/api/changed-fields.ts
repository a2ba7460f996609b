import type { FieldMask } from "@bufbuild/protobuf/wkt";

/** The fields that an update changes, by their JSON names. Validation has completed the mask by now. */
export function changedFields<Request extends { updateMask?: FieldMask }>(request: Request) {
  const paths = request.updateMask?.paths ?? [];
  return paths.map((path) => path.replace(/_(.)/g, (_, letter) => letter.toUpperCase())) as (keyof Request &
    string)[];
}
