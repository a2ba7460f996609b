import { sql } from "kysely";
import { MachineUserSchema } from "../../../gen/manager/v1/machine_user_pb.js";
import { type Caller, tenantFilter } from "../../auth/caller.js";
import { rateLimitOf } from "../../auth/stored-limit.js";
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
  fromRow(MachineUserSchema, {
    ...row,
    rateLimit: rateLimitOf(row) ?? null,
    metadata: row.metadata && JSON.parse(row.metadata),
  });

export const getMachineUser = (db: Db, caller: Caller, id: string) =>
  machineUsersOf(db, caller).where("id", "=", id).executeTakeFirstOrThrow(missing);

/** Makes changes to one machine user and its credentials take turns. */
export const lockMachineUser = (trx: Db, caller: Caller, id: string) =>
  machineUsersOf(trx, caller).where("id", "=", id).forNoKeyUpdate().executeTakeFirstOrThrow(missing);
