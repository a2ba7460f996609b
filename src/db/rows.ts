import { create, type DescMessage, type Message, type MessageShape } from "@bufbuild/protobuf";
import type { Timestamp } from "@bufbuild/protobuf/wkt";

type Column<Field> = null | (NonNullable<Field> extends Timestamp ? Date : Field);

/** A row that has a column of the right type for each of a message's fields. */
type RowFor<M> = { [Field in Exclude<keyof M, keyof Message>]: Column<Required<M>[Field]> };

/** Does what protobuf's `timestampFromDate` does, many times faster. A page of a list can hold thousands of times. */
export function timestampOf(date: Date): Timestamp {
  const seconds = Math.floor(+date / 1000);
  return {
    $typeName: "google.protobuf.Timestamp",
    seconds: BigInt(seconds),
    nanos: (+date - seconds * 1000) * 1e6,
  };
}

/** Builds a message from a row. Only the message's own fields are copied, so a hash cannot slip out. */
export function fromRow<Desc extends DescMessage>(
  schema: Desc,
  row: RowFor<MessageShape<Desc>>,
): MessageShape<Desc> {
  const message: Record<string, unknown> = create(schema);
  for (const { localName } of schema.fields) {
    const value = (row as Record<string, unknown>)[localName] ?? null;
    if (value !== null) message[localName] = value instanceof Date ? timestampOf(value) : value;
  }
  return message as MessageShape<Desc>;
}
