import { type Caller, inReach } from "../../auth/caller.js";
import { notFound } from "../../core/errors.js";
import { notExpired } from "../../db/filters.js";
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
    .where(inReach(caller));

export const getMachineUser = (db: Db, caller: Caller, id: string) =>
  machineUsersOf(db, caller).where("id", "=", id).executeTakeFirstOrThrow(missing);

/** Makes changes to one machine user and its credentials take turns. */
export const lockMachineUser = (trx: Db, caller: Caller, id: string) =>
  machineUsersOf(trx, caller).where("id", "=", id).forNoKeyUpdate().executeTakeFirstOrThrow(missing);
