import { type SqlBool, sql } from "kysely";

const TRUE = sql.lit<SqlBool>(true);

/** Matches everything when the filter was left empty. */
export const equalsIfGiven = (column: string, value: string | null) =>
  value ? sql<SqlBool>`${sql.ref(column)} = ${value}` : TRUE;

/** A list's `name` filter: the whole name, in any case. */
export const namedIfGiven = (name: string) =>
  name ? sql<SqlBool>`name_key(name) = name_key(${name})` : TRUE;

/** Judged by this process's clock, as a cached credential's expiry is. */
export const notExpired = (column: string) =>
  sql<SqlBool>`(${sql.ref(column)} is null or ${sql.ref(column)} > ${new Date()})`;

/** Like `in`, but one parameter however long the list, and fine with an empty one. */
export const isAnyOf = (column: string, values: readonly string[]) =>
  sql<SqlBool>`${sql.ref(column)} = any(${values})`;
