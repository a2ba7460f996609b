import { isAnyOf, notExpired } from "../db/filters.js";
import type { Db } from "../db/tables.js";
import type { Identity, Machine } from "./caller.js";

const endOf = (expiresAt: Date | null) =>
  expiresAt === null ? Number.POSITIVE_INFINITY : expiresAt.getTime() || 0;

const machineCredentials = (db: Db) =>
  db
    .selectFrom("credentials as c")
    .innerJoin("machineUsers as u", "u.id", "c.machineUserId")
    .innerJoin("tenants as t", "t.id", "u.tenantId")
    .select(["c.id as credentialId", "c.tokenHash", "c.passwordHash", "c.expiresAt", "c.lastUsedAt"])
    .select(["u.id", "u.username", "u.enabled", "u.scopes", "u.expiresAt as userExpiresAt"])
    .select(["u.tenantId", "t.name as tenantName"]);

type MachineRow = Awaited<ReturnType<ReturnType<typeof machineCredentials>["execute"]>>[number];

/** A disabled machine user reads as one that has expired. */
const toMachine = (row: MachineRow): Machine => ({
  type: "machine_user",
  id: row.id,
  username: row.username,
  tenantId: row.tenantId,
  tenantName: row.tenantName,
  scopes: row.scopes,
  credentialId: row.credentialId,
  expiresAt: row.enabled ? Math.min(endOf(row.expiresAt), endOf(row.userExpiresAt)) : 0,
  lastUsedAt: row.lastUsedAt?.getTime() ?? 0,
  isCached: false,
});

/** Machine users by token hash. */
export async function findMachines(db: Db, hashes: string[]): Promise<Map<string | null, Identity>> {
  const rows = await machineCredentials(db).where(isAnyOf("c.tokenHash", hashes)).execute();
  return new Map(rows.map((row) => [row.tokenHash, toMachine(row)]));
}

/** Operators by token hash. */
export async function findOperators(db: Db, hashes: string[]): Promise<Map<string | null, Identity>> {
  const rows = await db.selectFrom("accessTokens").selectAll().where(isAnyOf("tokenHash", hashes)).execute();
  return new Map(
    rows.map(({ id, name, role, tenantId, tokenHash, expiresAt, lastUsedAt }) => [
      tokenHash,
      {
        type: "personal_access_token",
        id,
        name,
        role,
        tenantId,
        credentialId: id,
        expiresAt: endOf(expiresAt),
        lastUsedAt: lastUsedAt?.getTime() ?? 0,
        isCached: false,
      },
    ]),
  );
}

/** A username's passwords that have not expired, by bcrypt hash. */
export async function findPasswords(db: Db, usernameKey: string): Promise<Map<string, Machine>> {
  const rows = await machineCredentials(db)
    .where("u.usernameKey", "=", usernameKey)
    .where("c.passwordHash", "is not", null)
    .where(notExpired("c.expiresAt"))
    .$narrowType<{ passwordHash: string }>()
    .execute();
  return new Map(rows.map((row) => [row.passwordHash, toMachine(row)]));
}
