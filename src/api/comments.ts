import { readFileSync } from "node:fs";
import { createRequire } from "node:module";
import {
  type DescField,
  type DescMessage,
  type DescMethod,
  type DescService,
  fromBinary,
} from "@bufbuild/protobuf";
import { FileDescriptorSetSchema } from "@bufbuild/protobuf/wkt";

type Commented = DescService | DescMethod | DescMessage | DescField;

// Generated code leaves comments out of its descriptors, so they come from buf's own descriptor set.
const path = createRequire(import.meta.url).resolve("machine-manager/gen/descriptors.binpb");

const comments = new Map<string, string>(
  fromBinary(FileDescriptorSetSchema, readFileSync(path)).file.flatMap(({ name, sourceCodeInfo }) =>
    (sourceCodeInfo?.location ?? [])
      .filter(({ leadingComments }) => leadingComments)
      .map(
        ({ path, leadingComments }) =>
          [`${name} ${path}`, leadingComments.trim().replace(/\s+/g, " ")] as const,
      ),
  ),
);

/** The comment above a top-level declaration in our protos, or above one of its members. */
export const commentOf = (desc: Commented): string | undefined => comments.get(locate(desc));

/** The numbers are those of descriptor.proto's fields: `service`, `message_type`, then `method` or `field`. */
function locate(desc: Commented): string {
  switch (desc.kind) {
    case "service":
      return `${desc.file.proto.name} 6,${desc.file.services.indexOf(desc)}`;
    case "message":
      return `${desc.file.proto.name} 4,${desc.file.messages.indexOf(desc)}`;
    case "rpc":
      return `${locate(desc.parent)},2,${desc.parent.methods.indexOf(desc)}`;
    case "field":
      return `${locate(desc.parent)},2,${desc.parent.fields.indexOf(desc)}`;
  }
}
