import { create } from "@bufbuild/protobuf";
import type { InferResult } from "kysely";
import { RateLimitSchema } from "../../gen/manager/v1/machine_user_pb.js";
import { batched } from "../core/batch.js";
import { isAnyOf } from "../db/filters.js";
import type { Db } from "../db/tables.js";
import type { Machine, Operator } from "./caller.js";
import { credentialExpiryMs, expiryMs } from "./status.js";
import { bareHash, ENDED_PREFIX } from "./tokens.js";

export const rateLimitOf = (row: { rateLimitRequests: number | null; rateLimitSeconds: number | null }) =>
  row.rateLimitRequests === null
    ? undefined
    : create(RateLimitSchema, { requests: row.rateLimitRequests, windowSeconds: row.rateLimitSeconds ?? 1 });

/** The stored credentials, as the verifiers see them. Lookups also find credentials that are no longer active. */
export interface CredentialStore {
  findMachine(tokenHash: string): Promise<Machine | undefined>;
  findOperator(tokenHash: string): Promise<Operator | undefined>;
  /** A username's unexpired passwords. If all have expired, the last one, so that its refusal has the right cause. */
  findPasswords(usernameKey: string): Promise<{ hash: string; machine: Machine }[]>;
  replacePasswordHash(credentialId: string, passwordHash: string): Promise<unknown>;
}

export function createCredentialStore(db: Db): CredentialStore {
  // In batches, so that any number of unknown tokens occupy only one connection for each kind.
  const machines = batched((hashes: string[]) => findMachines(db, hashes));
  const operators = batched((hashes: string[]) => findOperators(db, hashes));
  return {
    findMachine: async (hash) => (await machines(hash)).get(hash),
    findOperator: async (hash) => (await operators(hash)).get(hash),
    findPasswords: (usernameKey) => findPasswords(db, usernameKey),
    replacePasswordHash: (id, passwordHash) =>
      db.updateTable("credentials").set({ passwordHash }).where("id", "=", id).execute(),
  };
}

const machineCredentials = (db: Db) =>
  db
    .selectFrom("credentials as c")
    .innerJoin("machineUsers as u", "u.id", "c.machineUserId")
    .innerJoin("tenants as t", "t.id", "u.tenantId")
    .select([
      "c.id as credentialId",
      "c.tokenHash",
      "c.passwordHash",
      "c.expiresAt",
      "c.lastUsedAt",
      "c.importedAt",
    ])
    .select(["u.id", "u.username", "u.enabled", "u.scopes", "u.expiresAt as userExpiresAt"])
    .select(["u.rateLimitRequests", "u.rateLimitSeconds", "u.tenantId", "t.name as tenantName"]);

type MachineRow = InferResult<ReturnType<typeof machineCredentials>>[number];

const toMachine = (row: MachineRow): Machine => ({
  type: "machine_user",
  provedBy: row.passwordHash ? "password" : row.importedAt ? "imported_key" : "token",
  id: row.id,
  username: row.username,
  tenantId: row.tenantId,
  tenantName: row.tenantName,
  scopes: row.scopes,
  enabled: row.enabled,
  rateLimit: rateLimitOf(row),
  credentialId: row.credentialId,
  expiresAt: credentialExpiryMs(row, row.userExpiresAt),
  lastUsedAt: row.lastUsedAt?.getTime() ?? 0,
});

async function findMachines(db: Db, hashes: string[]): Promise<Map<string, Machine>> {
  const found = new Map<string, Machine>();
  // Nearly every token is stored under its bare hash, so the other form is looked up only for the rest.
  for (const prefix of ["", ENDED_PREFIX]) {
    const wanted = hashes.filter((hash) => !found.has(hash)).map((hash) => prefix + hash);
    if (wanted.length === 0) break;
    const rows = await machineCredentials(db).where(isAnyOf("c.tokenHash", wanted)).execute();
    for (const row of rows) found.set(bareHash(row.tokenHash), toMachine(row));
  }
  return found;
}

async function findOperators(db: Db, hashes: string[]): Promise<Map<string, Operator>> {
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
        provedBy: "token",
        enabled: true,
        credentialId: id,
        expiresAt: expiryMs(expiresAt),
        lastUsedAt: lastUsedAt?.getTime() ?? 0,
      },
    ]),
  );
}

async function findPasswords(db: Db, usernameKey: string) {
  const rows = await machineCredentials(db)
    .where("u.usernameKey", "=", usernameKey)
    .where("c.passwordHash", "is not", null)
    .orderBy("c.expiresAt", (order) => order.desc().nullsFirst())
    .$narrowType<{ passwordHash: string }>()
    .execute();
  return rows
    .filter((row, index) => index === 0 || expiryMs(row.expiresAt) > Date.now())
    .map((row) => ({ hash: row.passwordHash, machine: toMachine(row) }));
}
