import { v7 as uuid } from "uuid";
import type { Caller } from "../../auth/caller.js";
import { generateToken, OPERATOR_PREFIX, storedToken } from "../../auth/tokens.js";
import { notExpired } from "../../db/filters.js";
import type { Db, Role } from "../../db/tables.js";
import { audit } from "../audit/record.js";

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

export async function hasInstanceAdmin(db: Db): Promise<boolean> {
  const admin = await db
    .selectFrom("accessTokens")
    .select("id")
    .where("role", "=", "admin")
    .where("tenantId", "is", null)
    .where(notExpired("expiresAt"))
    .executeTakeFirst();
  return admin !== undefined;
}
