import {
  createRegistry,
  type DescFile,
  type DescService,
  type MessageInitShape,
  toBinary,
} from "@bufbuild/protobuf";
import { FileDescriptorProtoSchema } from "@bufbuild/protobuf/wkt";
import { Code } from "@connectrpc/connect";
import {
  ServerReflection,
  type ServerReflectionRequest,
  type ServerReflectionResponseSchema,
} from "../../../gen/grpc/reflection/v1/reflection_pb.js";
import { ServerReflection as ServerReflectionAlpha } from "../../../gen/grpc/reflection/v1alpha/reflection_pb.js";
import { file_manager_v1_callback } from "../../../gen/manager/v1/callback_pb.js";
import { file_manager_v1_errors } from "../../../gen/manager/v1/errors_pb.js";
import type { Adapter } from "./adapter.js";

type Answer = MessageInitShape<typeof ServerReflectionResponseSchema>["messageResponse"];

const withImports = (file: DescFile): DescFile[] => [file, ...file.dependencies.flatMap(withImports)];

/** Server reflection, in v1 and in the v1alpha that older tools ask for. */
export function serveReflection({ router }: Adapter, served: DescService[]): void {
  const services = [...served, ServerReflection, ServerReflectionAlpha];
  const roots = [...services.map(({ file }) => file), file_manager_v1_errors, file_manager_v1_callback];
  const files = [...new Set(roots.flatMap(withImports))];
  const registry = createRegistry(...files);
  const missing: Answer = {
    case: "errorResponse",
    value: { errorCode: Code.NotFound, errorMessage: "Not found" },
  };

  function describe(file: DescFile | undefined): Answer {
    if (!file) return missing;
    const protos = [...new Set(withImports(file))].map(({ proto }) =>
      toBinary(FileDescriptorProtoSchema, proto),
    );
    return { case: "fileDescriptorResponse", value: { fileDescriptorProto: protos } };
  }

  const extensionsOf = (typeName: string) =>
    files.flatMap(({ extensions }) => extensions).filter(({ extendee }) => extendee.typeName === typeName);

  function answer({ messageRequest: { case: question, value } }: ServerReflectionRequest): Answer {
    switch (question) {
      case "listServices":
        return {
          case: "listServicesResponse",
          value: { service: services.map(({ typeName: name }) => ({ name })) },
        };
      case "fileByFilename":
        return describe(files.find(({ proto }) => proto.name === value));
      case "fileContainingSymbol":
        // A method or field is found through what declares it.
        return describe((registry.get(value) ?? registry.get(value.slice(0, value.lastIndexOf("."))))?.file);
      case "fileContainingExtension":
        return describe(
          extensionsOf(value.containingType).find(({ number }) => number === value.extensionNumber)?.file,
        );
      case "allExtensionNumbersOfType": {
        if (!registry.getMessage(value)) return missing;
        const extensionNumber = extensionsOf(value).map(({ number }) => number);
        return { case: "allExtensionNumbersResponse", value: { baseTypeName: value, extensionNumber } };
      }
      default:
        return {
          case: "errorResponse",
          value: { errorCode: Code.InvalidArgument, errorMessage: "Nothing was asked" },
        };
    }
  }

  // The two versions differ in their package name alone.
  for (const service of [ServerReflection, ServerReflectionAlpha as unknown as typeof ServerReflection]) {
    router.rpc(service.method.serverReflectionInfo, async function* (requests) {
      for await (const request of requests) {
        yield { validHost: request.host, originalRequest: request, messageResponse: answer(request) };
      }
    });
  }
}
