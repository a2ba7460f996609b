import { v7 as uuid } from "uuid";
import { type Caller, inReach } from "../../auth/caller.js";
import type { Revoke } from "../../auth/lease/lease.js";
import { generateToken, OPERATOR_PREFIX, storedToken } from "../../auth/tokens.js";
import { ApiError, notFound } from "../../core/errors.js";
import { notExpired } from "../../db/filters.js";
import { lock } from "../../db/lock.js";
import type { Db, Role } from "../../db/tables.js";
import { audit } from "../audit/record.js";

export const missing = () => notFound("Personal access token");

export async function insertAccessToken(
  trx: Db,
  caller: Caller,
  details: { name: string; role: Role; tenantId?: string | null; expiresAt?: Date | null },
  token = generateToken(OPERATOR_PREFIX),
) {
  const row = await trx
    .insertInto("accessTokens")
    .values({ id: uuid(), ...details, ...storedToken(token) })
    .returningAll()
    .executeTakeFirstOrThrow();
  await audit(trx, caller, { action: "personal_access_token.create", resource: row });
  return { token, row };
}

export async function deleteAccessToken(trx: Db, revoke: Revoke, caller: Caller, id: string): Promise<void> {
  // Or two admins could each delete the other.
  await lock(trx, "access-tokens");
  const resource = await trx
    .deleteFrom("accessTokens")
    .where("id", "=", id)
    .where(inReach(caller))
    .returningAll()
    .executeTakeFirstOrThrow(missing);
  if (resource.role === "admin" && resource.tenantId === null && !(await hasInstanceAdmin(trx)))
    throw new ApiError(
      "FAILED_PRECONDITION",
      "This is the last instance-wide admin token. Create another first",
    );
  await audit(trx, caller, { action: "personal_access_token.delete", resource });
  revoke(id);
}

async function hasInstanceAdmin(db: Db): Promise<boolean> {
  const admin = await db
    .selectFrom("accessTokens")
    .select("id")
    .where("role", "=", "admin")
    .where("tenantId", "is", null)
    .where(notExpired("expiresAt"))
    .executeTakeFirst();
  return admin !== undefined;
}
