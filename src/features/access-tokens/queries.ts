import { sql } from "kysely";
import { v7 as uuid } from "uuid";
import { type Caller, tenantFilter } from "../../auth/caller.js";
import type { Revoke } from "../../auth/lease/lease.js";
import { expiryMs } from "../../auth/status.js";
import { generateToken, OPERATOR_PREFIX, storedToken } from "../../auth/tokens.js";
import { DAY } from "../../core/duration.js";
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
  const resource = await trx
    .deleteFrom("accessTokens")
    .where("id", "=", id)
    .where(tenantFilter(caller))
    .returningAll()
    .executeTakeFirstOrThrow(missing);
  if (resource.role === "admin" && resource.tenantId === null)
    await requireAnotherAdmin(trx, resource.expiresAt);
  await audit(trx, caller, { action: "personal_access_token.delete", resource });
  revoke(id);
}

/**
 * Throws unless an instance-wide admin token remains that lasts as long as the deleted one would have, or at least
 * 1 day. A console link's token ends within hours, and everyone would be locked out then.
 */
async function requireAnotherAdmin(trx: Db, deletedExpiresAt: Date | null): Promise<void> {
  // Without the lock, two admins could each delete the other.
  await lock(trx, "access-tokens");
  const neededUntil = new Date(Math.min(expiryMs(deletedExpiresAt), Date.now() + DAY));
  const other = await trx
    .selectFrom("accessTokens")
    .select("id")
    .where("role", "=", "admin")
    .where("tenantId", "is", null)
    .where(notExpired("expiresAt"))
    .where(sql`coalesce(expires_at, 'infinity')`, ">=", neededUntil)
    .executeTakeFirst();
  if (other) return;
  throw new ApiError(
    "FAILED_PRECONDITION",
    "This is the last instance-wide admin token, apart from any that expire within a day. Create another first",
  );
}
