import { type Selectable, sql } from "kysely";
import { v7 as uuid } from "uuid";
import { CredentialSchema } from "../../../gen/manager/v1/credential_pb.js";
import { type Caller, tenantFilter } from "../../auth/caller.js";
import type { Revoke } from "../../auth/lease/lease.js";
import { isWeakHash } from "../../auth/passwords/weak.js";
import { ENDED_PREFIX } from "../../auth/tokens.js";
import { fromNow } from "../../core/duration.js";
import { ApiError, notFound } from "../../core/errors.js";
import { isAnyOf, notExpired } from "../../db/filters.js";
import { lock } from "../../db/lock.js";
import { fromRow } from "../../db/rows.js";
import type { Db, Tables } from "../../db/tables.js";
import { audit } from "../audit/record.js";
import { announceImport, beginImport, holdersOf, rememberRevoked } from "./imported-key.js";
import type { Secret } from "./secrets.js";

/** A wrong guess costs a bcrypt run for each of a machine user's passwords, so their number is limited. */
const MAX_PASSWORDS = 5;

type Owner = Pick<Selectable<Tables["machineUsers"]>, "username" | "tenantId" | "expiresAt">;

export function toCredential(
  row: Selectable<Tables["credentials"]>,
  { username, tenantId, expiresAt }: Owner,
) {
  return fromRow(CredentialSchema, {
    ...row,
    username,
    tenantId,
    kind: row.tokenHash ? "token" : "password",
    effectiveExpiresAt:
      expiresAt && (!row.expiresAt || expiresAt < row.expiresAt) ? expiresAt : row.expiresAt,
    imported: row.importedAt !== null,
    weak: isWeakHash(row.passwordHash ?? ""),
  });
}

export async function insertCredential(
  trx: Db,
  revoke: Revoke,
  machineUserId: string,
  { stored, isImported }: Secret,
  details: { name?: string; expiresAt?: Date | null } = {},
) {
  const importedAt = isImported ? await beginImport(trx) : null;
  if (importedAt && "tokenHash" in stored) {
    if ((await holdersOf(trx, [stored.tokenHash])).size > 0)
      throw new ApiError("ALREADY_EXISTS", "A machine user holds this key already, or did until a rotation");
    announceImport(revoke);
  }
  const credential = await trx
    .insertInto("credentials")
    .values({ id: uuid(), machineUserId, importedAt, ...stored, ...details })
    .returningAll()
    .executeTakeFirstOrThrow();
  if (credential.passwordHash) await checkPasswords(trx, machineUserId);
  return credential;
}

export async function deleteCredential(trx: Db, revoke: Revoke, caller: Caller, id: string): Promise<void> {
  const { tokenHash, importedAt, ...resource } = await trx
    .deleteFrom("credentials as c")
    .using("machineUsers as u")
    .whereRef("u.id", "=", "c.machineUserId")
    .where("c.id", "=", id)
    .where(tenantFilter(caller, "u.tenantId"))
    .returning(["c.id", "c.tokenHash", "c.importedAt", "u.tenantId", "u.name", "u.username"])
    .executeTakeFirstOrThrow(() => notFound("Credential"));
  if (importedAt && tokenHash) await rememberRevoked(trx, tokenHash);
  await audit(trx, caller, { action: "credential.delete", resource });
  revoke(id);
}

/** Makes a machine user's tokens expire after a grace period. Returns the time at which they do. */
export async function endTokens(trx: Db, machineUserId: string, graceMs: number): Promise<Date> {
  const end = fromNow(graceMs);
  await trx
    .updateTable("credentials")
    .set({ expiresAt: sql`least(expires_at, ${end})` })
    .$if(graceMs === 0, (update) => update.set({ tokenHash: sql`${ENDED_PREFIX} || token_hash` }))
    .where("machineUserId", "=", machineUserId)
    .where("tokenHash", "not like", `${ENDED_PREFIX}%`)
    .execute();
  return end;
}

const livePasswords = (db: Db) =>
  db
    .selectFrom("machineUsers as u")
    .innerJoin("credentials as c", "c.machineUserId", "u.id")
    .select(["u.usernameKey", "u.tenantId"])
    .where("c.passwordHash", "is not", null)
    .where(notExpired("c.expiresAt"));

/** Which of these usernames hold a password in another tenant. The answer holds until the transaction ends. */
export async function passwordsElsewhere(
  trx: Db,
  tenantId: string,
  usernameKeys: string[],
): Promise<Set<string>> {
  await lock(trx, "passwords");
  const rows = await livePasswords(trx)
    .where(isAnyOf("u.usernameKey", usernameKeys))
    .where("u.tenantId", "<>", tenantId)
    .execute();
  return new Set(rows.map(({ usernameKey }) => usernameKey));
}

/**
 * Run this after a machine user gains a password or a new username. A password does not name its tenant, so only
 * one tenant may have passwords for a username.
 */
export async function checkPasswords(trx: Db, machineUserId: string): Promise<void> {
  await lock(trx, "passwords");
  const own = await livePasswords(trx).where("u.id", "=", machineUserId).execute();
  if (own.length > MAX_PASSWORDS) {
    throw new ApiError(
      "FAILED_PRECONDITION",
      `A machine user may hold ${MAX_PASSWORDS} passwords. Revoke one first`,
    );
  }
  if (own[0] && (await passwordsElsewhere(trx, own[0].tenantId, [own[0].usernameKey])).size > 0) {
    throw new ApiError(
      "ALREADY_EXISTS",
      "This username has a password in another tenant. Use a token or another username",
    );
  }
}
