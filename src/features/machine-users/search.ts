import { type RawBuilder, type SqlBool, sql } from "kysely";
import type { FindMachineUsersRequest } from "../../../gen/manager/v1/machine_user_pb.js";
import { usernameKey } from "../../auth/username.js";
import { isUuid } from "../../core/ids.js";
import { notExpired } from "../../db/filters.js";

const STATUSES: Record<string, () => RawBuilder<SqlBool>> = {
  active: () => sql`(enabled and ${notExpired("expiresAt")})`,
  expired: () => sql`(enabled and not ${notExpired("expiresAt")})`,
  disabled: () => sql`not enabled`,
};

/** The SQL condition for a search of machine users. */
export function searchFilter({ search, status, scope }: FindMachineUsersRequest) {
  const conditions = [search && matching(search), STATUSES[status]?.(), scope && sql`${scope} = any(scopes)`];
  return sql<SqlBool>`${sql.join([sql`true`, ...conditions.filter(Boolean)], sql` and `)}`;
}

function matching(search: string) {
  const ownersOf = (credentials: RawBuilder<unknown>) =>
    sql`id in (select machine_user_id from credentials where ${credentials})`;
  if (isUuid(search)) {
    return sql`(id = ${search} or username_key = ${usernameKey(search)} or ${ownersOf(sql`id = ${search}`)} or ${nameHolds(search)})`;
  }
  // No index covers prefixes, so they are read only for text that looks like one: ours, or an imported key's 8
  // characters.
  const prefix = search.replace(/…$|\.{3}$/, "");
  const mayBePrefix = /^\S*_\S*$|^\S{8}$/.test(prefix);
  return sql`(strpos(username_key, ${usernameKey(search)}) > 0 or ${nameHolds(search)}
    or ${ownersOf(sql`name <> '' and ${nameHolds(search)}`)}
    or ${mayBePrefix ? ownersOf(sql`starts_with(token_prefix, ${prefix}) or token_prefix = ${prefix.slice(0, 12)}`) : sql`false`})`;
}

/** Ignores case. For an ASCII name it avoids the slow function `name_key`. */
const nameHolds = (text: string) => sql`strpos(
  case when octet_length(name) = length(name) then lower(name collate "C") else name_key(name) end, name_key(${text})) > 0`;
