import { create } from "@bufbuild/protobuf";
import { RateLimitSchema } from "../../gen/manager/v1/machine_user_pb.js";
import { isAnyOf } from "../db/filters.js";
import type { Db } from "../db/tables.js";
import type { Identity, Machine } from "./caller.js";
import { ENDED } from "./tokens.js";

export const rateLimitOf = (row: { rateLimitRequests: number | null; rateLimitSeconds: number | null }) =>
  row.rateLimitRequests === null
    ? undefined
    : create(RateLimitSchema, { requests: row.rateLimitRequests, windowSeconds: row.rateLimitSeconds ?? 1 });

const endOf = (expiresAt: Date | null) =>
  expiresAt === null ? Number.POSITIVE_INFINITY : expiresAt.getTime() || 0;

const machineCredentials = (db: Db) =>
  db
    .selectFrom("credentials as c")
    .innerJoin("machineUsers as u", "u.id", "c.machineUserId")
    .innerJoin("tenants as t", "t.id", "u.tenantId")
    .select(["c.id as credentialId", "c.tokenHash", "c.passwordHash", "c.expiresAt", "c.lastUsedAt"])
    .select(["u.id", "u.username", "u.enabled", "u.scopes", "u.expiresAt as userExpiresAt"])
    .select(["u.rateLimitRequests", "u.rateLimitSeconds", "u.tenantId", "t.name as tenantName"]);

type MachineRow = Awaited<ReturnType<ReturnType<typeof machineCredentials>["execute"]>>[number];

/** A disabled machine user reads as one that has expired. */
const toMachine = (row: MachineRow): Machine => ({
  type: "machine_user",
  id: row.id,
  username: row.username,
  tenantId: row.tenantId,
  tenantName: row.tenantName,
  scopes: row.scopes,
  enabled: row.enabled,
  rateLimit: rateLimitOf(row),
  tally: undefined,
  credentialId: row.credentialId,
  expiresAt: row.enabled ? Math.min(endOf(row.expiresAt), endOf(row.userExpiresAt)) : 0,
  lastUsedAt: row.lastUsedAt?.getTime() ?? 0,
  isCached: false,
});

/** Machine users by token hash. A token that was rotated away is found too, as one that has expired. */
export async function findMachines(db: Db, hashes: string[]): Promise<Map<string | null, Identity>> {
  const withHashes = (some: string[]) => machineCredentials(db).where(isAnyOf("c.tokenHash", some)).execute();
  const found = new Map((await withHashes(hashes)).map((row) => [row.tokenHash, toMachine(row)]));
  const others = hashes.filter((hash) => !found.has(hash)).map((hash) => ENDED + hash);
  for (const row of others.length > 0 ? await withHashes(others) : [])
    found.set(`${row.tokenHash}`.slice(ENDED.length), { ...toMachine(row), expiresAt: 0 });
  return found;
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

/** A username's passwords that have not expired. If all have, the last, so that its refusal has the right cause. */
export async function findPasswords(
  db: Db,
  usernameKey: string,
): Promise<{ hash: string; machine: Machine }[]> {
  const rows = await machineCredentials(db)
    .where("u.usernameKey", "=", usernameKey)
    .where("c.passwordHash", "is not", null)
    .orderBy("c.expiresAt", (order) => order.desc().nullsFirst())
    .$narrowType<{ passwordHash: string }>()
    .execute();
  return rows
    .filter((row, index) => index === 0 || endOf(row.expiresAt) > Date.now())
    .map((row) => ({ hash: row.passwordHash, machine: toMachine(row) }));
}
