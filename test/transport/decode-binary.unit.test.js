import { fromBinary } from "@bufbuild/protobuf";
import fc from "fast-check";
import { expect, test } from "vitest";
import { GetIdentityRequestSchema, ValidateMachineUserRequestSchema } from "../../gen/manager/v1/auth_pb.js";
import { UpdateMachineUserRequestSchema } from "../../gen/manager/v1/machine_user_pb.js";
import { decodeBinary } from "../../src/transport/connect/decode-binary.js";

function outcomeOf(decode) {
  try {
    return { ...decode() };
  } catch {
    return "refused";
  }
}

test("any bytes decode as protobuf-es decodes them, or are refused alike", () => {
  const number = fc.integer({ min: 0, max: 7 });
  const part = fc.oneof(
    {
      weight: 4,
      arbitrary: fc
        .tuple(number, fc.string())
        .map(([field, text]) => [(field << 3) | 2, text.length, ...Buffer.from(text)]),
    },
    fc.tuple(number, fc.nat(2)).map(([field, value]) => [field << 3, value]),
    fc.array(fc.nat(140), { maxLength: 2 }),
  );
  const schemas = fc.constantFrom(
    ValidateMachineUserRequestSchema,
    GetIdentityRequestSchema,
    UpdateMachineUserRequestSchema,
  );
  const agree = (schema, parts) => {
    const bytes = Buffer.from(parts.flat());
    expect(outcomeOf(() => decodeBinary(schema, bytes))).toEqual(
      outcomeOf(() => fromBinary(schema, bytes, { readUnknownFields: false })),
    );
  };
  fc.assert(fc.property(schemas, fc.array(part, { maxLength: 3 }), agree), { seed: 1, numRuns: 3000 });
});
