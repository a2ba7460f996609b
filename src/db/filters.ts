import { type Timestamp, timestampDate } from "@bufbuild/protobuf/wkt";
import { type SqlBool, sql } from "kysely";

const TRUE = sql.lit<SqlBool>(true);

/** Matches everything when the filter was left empty. */
export const equalsIfGiven = (column: string, value: string | null | undefined) =>
  value ? sql<SqlBool>`${sql.ref(column)} = ${value}` : TRUE;

/** A list's `name` filter: the whole name, in any case. */
export const namedIfGiven = (name: string) =>
  name ? sql<SqlBool>`name_key(name) = name_key(${name})` : TRUE;

/** A list's `since` and `until`, either of which may be left out. */
export const during = (column: string, { since, until }: { since?: Timestamp; until?: Timestamp }) =>
  sql<SqlBool>`(${since ? sql`${sql.ref(column)} >= ${timestampDate(since)}` : TRUE}
    and ${until ? sql`${sql.ref(column)} < ${timestampDate(until)}` : TRUE})`;

/** Uses this process's clock, so that it agrees with the check of a cached credential's expiry. */
export const notExpired = (column: string) =>
  sql<SqlBool>`(${sql.ref(column)} is null or ${sql.ref(column)} > ${new Date()})`;

/** Like `in`, but one parameter however long the list, and fine with an empty one. */
export const isAnyOf = (column: string, values: readonly string[]) =>
  sql<SqlBool>`${sql.ref(column)} = any(${values})`;
