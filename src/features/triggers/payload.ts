import { fromJsonString, toJsonString } from "@bufbuild/protobuf";
import { type Value, ValueSchema } from "@bufbuild/protobuf/wkt";

/** A payload as it is stored. */
export const payloadText = (payload: Value | undefined) =>
  payload ? toJsonString(ValueSchema, payload) : "{}";

export const payloadValue = (text: string) => fromJsonString(ValueSchema, text);
