import { type SqlBool, sql } from "kysely";
import { MachineUserSchema, type RateLimit } from "../../../gen/manager/v1/machine_user_pb.js";
import { type Caller, tenantFilter } from "../../auth/caller.js";
import { rateLimitOf } from "../../auth/identities.js";
import { usernameKey } from "../../auth/username.js";
import { notFound } from "../../core/errors.js";
import { notExpired } from "../../db/filters.js";
import { fromRow } from "../../db/rows.js";
import type { Db } from "../../db/tables.js";

const missing = () => notFound("Machine user");

export const machineUsersOf = (db: Db, caller: Caller) =>
  db
    .selectFrom("machineUsers")
    .selectAll()
    .select(({ selectFrom }) =>
      selectFrom("credentials")
        .select("tokenPrefix")
        .whereRef("machineUserId", "=", "machineUsers.id")
        .where("tokenPrefix", "is not", null)
        .where(notExpired("credentials.expiresAt"))
        .orderBy("credentials.id", "desc")
        .limit(1)
        .as("tokenPrefix"),
    )
    .select(({ selectFrom, fn }) =>
      selectFrom("credentials")
        .select(fn.max<Date | null>(sql.ref("lastUsedAt")).as("last"))
        .whereRef("machineUserId", "=", "machineUsers.id")
        .as("lastUsedAt"),
    )
    .where(tenantFilter(caller));

export const toMachineUser = (row: Awaited<ReturnType<typeof getMachineUser>>) =>
  fromRow(MachineUserSchema, { ...row, rateLimit: rateLimitOf(row) ?? null });

/** Matches part of a name or username, ignoring case. For an ASCII name it avoids the slow function `name_key`. */
export const matching = (search: string) =>
  sql<SqlBool>`(strpos(username_key, ${usernameKey(search)}) > 0 or strpos(
    case when octet_length(name) = length(name) then lower(name collate "C") else name_key(name) end,
    name_key(${search})) > 0)`;

export const limitColumns = (limit: RateLimit | undefined) => ({
  rateLimitRequests: limit?.requests ?? null,
  rateLimitSeconds: limit?.windowSeconds ?? null,
});

/** Makes the row that a limit's permits are taken from. An existing row keeps its count, unless `restart` is set. */
export const openRateWindow = (trx: Db, machineUserId: string, { restart = false } = {}) =>
  trx
    .insertInto("rateWindows")
    .values({ machineUserId })
    .onConflict((conflict) =>
      restart
        ? conflict.column("machineUserId").doUpdateSet({ used: 0, takenAt: sql`clock_timestamp()` })
        : conflict.doNothing(),
    )
    .execute();

export const getMachineUser = (db: Db, caller: Caller, id: string) =>
  machineUsersOf(db, caller).where("id", "=", id).executeTakeFirstOrThrow(missing);

/** Makes changes to one machine user and its credentials take turns. */
export const lockMachineUser = (trx: Db, caller: Caller, id: string) =>
  machineUsersOf(trx, caller).where("id", "=", id).forNoKeyUpdate().executeTakeFirstOrThrow(missing);
