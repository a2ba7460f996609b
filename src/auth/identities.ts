import { type InferResult, type Selectable, sql } from "kysely";
import { batched } from "../core/batch.js";
import { isAnyOf } from "../db/filters.js";
import type { Db, Tables } from "../db/tables.js";
import type { Machine, Operator } from "./caller.js";
import { credentialExpiryMs, expiryMs } from "./status.js";
import { rateLimitOf } from "./stored-limit.js";
import { bareHash, credentialNameOf, storedForms } from "./tokens.js";

/** The stored credentials, as the verifiers see them. Lookups also find credentials that are no longer active. */
export interface CredentialStore {
  findMachine(tokenHash: string): Promise<Machine | undefined>;
  findOperator(tokenHash: string): Promise<Operator | undefined>;
  /** By the id of a credential or a trust rule. */
  findById(id: string): Promise<Machine | undefined>;
  /** A username's unexpired passwords. If all have expired, the last one, so that its refusal has the right cause. */
  findPasswords(usernameKey: string): Promise<{ hash: string; machine: Machine }[]>;
  replacePasswordHash(credentialId: string, passwordHash: string): Promise<unknown>;
}

export function createCredentialStore(db: Db): CredentialStore {
  // In batches, so that any number of unknown tokens occupy only one connection for each kind.
  const machines = batched((hashes: string[]) => findMachines(db, hashes));
  const operators = batched((hashes: string[]) => findOperators(db, hashes));
  const byId = batched((ids: string[]) => findByIds(db, ids));
  return {
    findById: async (id) => (await byId(id)).get(id),
    findMachine: async (hash) => (await machines(hash)).get(hash),
    findOperator: async (hash) => (await operators(hash)).get(hash),
    findPasswords: (usernameKey) => findPasswords(db, usernameKey),
    replacePasswordHash: (id, passwordHash) =>
      db.updateTable("credentials").set({ passwordHash }).where("id", "=", id).execute(),
  };
}

const OWNER_COLUMNS = [
  "u.id",
  "u.username",
  "u.enabled",
  "u.scopes",
  "u.expiresAt as userExpiresAt",
  "u.metadata",
  "u.rateLimitRequests",
  "u.rateLimitSeconds",
  "u.rateLimitMonthly",
  "u.tenantId",
  "t.name as tenantName",
] as const;

const machineCredentials = (db: Db) =>
  db
    .selectFrom("credentials as c")
    .innerJoin("machineUsers as u", "u.id", "c.machineUserId")
    .innerJoin("tenants as t", "t.id", "u.tenantId")
    .select([
      "c.id as credentialId",
      "c.name",
      "c.tokenPrefix",
      "c.tokenHash",
      "c.passwordHash",
      "c.expiresAt",
      "c.lastUsedAt",
      "c.importedAt",
    ])
    .select(OWNER_COLUMNS);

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
  metadata: row.metadata ? JSON.parse(row.metadata) : undefined,
  credentialId: row.credentialId,
  credentialName: credentialNameOf(row),
  revoked: false,
  expiresAt: credentialExpiryMs(row, row.userExpiresAt),
  lastUsedAt: row.lastUsedAt?.getTime() ?? 0,
  // An OAuth token's identity is a copy of this. If the copy added the field, V8 would read all its fields slowly.
  oauth: undefined,
});

/** Finds live, ended and revoked tokens in one statement, so that a batch of unknown tokens costs only one. */
async function findMachines(db: Db, hashes: string[]): Promise<Map<string, Machine>> {
  const { rows } = await sql<MachineRow & { revoked: boolean }>`
    select c.id as credential_id, c.name, c.token_prefix, c.token_hash, u.id, u.username, u.tenant_id, false as revoked,
      c.password_hash, c.expires_at, c.last_used_at, c.imported_at, u.enabled, u.scopes, u.expires_at as user_expires_at,
      u.metadata, u.rate_limit_requests, u.rate_limit_seconds, u.rate_limit_monthly, t.name as tenant_name
    from credentials c join machine_users u on u.id = c.machine_user_id join tenants t on t.id = u.tenant_id
    where c.token_hash = any(${storedForms(hashes)})
    union all
    select id, name, token_prefix, token_hash, machine_user_id, username, tenant_id, true,
      null, null, null, null, null, null, null, null, null, null, null, null
    from revoked_credentials where token_hash = any(${hashes})`.execute(db);
  const found = new Map<string, Machine>();
  for (const row of rows) {
    const hash = bareHash(row.tokenHash);
    // A key that was revoked or ended may have been added again. Its live row is then the one that counts.
    const isLive = !row.revoked && row.tokenHash === hash;
    if (isLive || !found.has(hash)) found.set(hash, row.revoked ? revokedMachine(row) : toMachine(row));
  }
  return found;
}

type RevokedRecord = Pick<
  MachineRow,
  "id" | "tenantId" | "username" | "credentialId" | "name" | "tokenPrefix"
>;

export const revokedMachine = (record: RevokedRecord): Machine => ({
  ...toMachine({ ...record, ...NO_ACCESS }),
  revoked: true,
});

const NO_ACCESS = {
  enabled: false,
  scopes: [],
  tenantName: "",
  tokenHash: "revoked",
  passwordHash: null,
  importedAt: null,
  expiresAt: null,
  userExpiresAt: null,
  lastUsedAt: null,
  rateLimitRequests: null,
  rateLimitSeconds: null,
  rateLimitMonthly: null,
  metadata: null,
};

async function findByIds(db: Db, ids: string[]): Promise<Map<string, Machine>> {
  const rows = await machineCredentials(db).where(isAnyOf("c.id", ids)).execute();
  const found = new Map(rows.map((row) => [row.credentialId, toMachine(row)]));
  const others = ids.filter((id) => !found.has(id));
  if (others.length === 0) return found;
  const rules = await db
    .selectFrom("trustRules as r")
    .innerJoin("machineUsers as u", "u.id", "r.machineUserId")
    .innerJoin("tenants as t", "t.id", "u.tenantId")
    .select(["r.id as credentialId", "r.name", "r.expiresAt", "r.lastUsedAt", ...OWNER_COLUMNS])
    .where(isAnyOf("r.id", others))
    .execute();
  for (const rule of rules) {
    const machine = toMachine({
      ...rule,
      tokenHash: null,
      tokenPrefix: null,
      passwordHash: null,
      importedAt: null,
    });
    found.set(rule.credentialId, { ...machine, provedBy: "platform_token" });
  }
  return found;
}

async function findOperators(db: Db, hashes: string[]): Promise<Map<string, Operator>> {
  const found = new Map<string, Operator>();
  for (const table of ["accessTokens", "revokedAccessTokens"] as const) {
    const wanted = hashes.filter((hash) => !found.has(hash));
    if (wanted.length === 0) break;
    const rows = await db.selectFrom(table).selectAll().where(isAnyOf("tokenHash", wanted)).execute();
    for (const row of rows) found.set(row.tokenHash, toOperator(row, table === "revokedAccessTokens"));
  }
  return found;
}

function toOperator(row: Selectable<Tables["accessTokens"]>, revoked: boolean): Operator {
  const { id, name, role, tenantId, expiresAt, createdBy, createdByName } = row;
  const isConsoleLink = name === "console" && expiresAt !== null && createdBy !== null;
  return {
    type: "personal_access_token",
    id,
    name,
    role,
    tenantId,
    revoked,
    provedBy: "token",
    enabled: true,
    credentialId: id,
    credentialName: `${row.tokenPrefix}…`,
    expiresAt: expiryMs(expiresAt),
    lastUsedAt: row.lastUsedAt?.getTime() ?? 0,
    linkedFrom: isConsoleLink ? { id: createdBy, name: createdByName ?? "" } : undefined,
  };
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
