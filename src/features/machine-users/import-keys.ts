import { timestampDate } from "@bufbuild/protobuf/wkt";
import { v7 as uuid } from "uuid";
import type { ImportKeysRequest, KeyToImport } from "../../../gen/manager/v1/machine_user_pb.js";
import type { Caller } from "../../auth/caller.js";
import type { Revoke } from "../../auth/lease/lease.js";
import { storedUsername } from "../../auth/username.js";
import { isAnyOf } from "../../db/filters.js";
import { insertMany } from "../../db/insert-many.js";
import type { Db } from "../../db/tables.js";
import { audit } from "../audit/record.js";
import { importFailure, readAll } from "./import-problems.js";
import { announceImport, beginImport, holdersOf, revokedAmong, storedKey } from "./imported-key.js";
import { checkScopes } from "./scopes.js";

/** A key as it would be stored. Throws if it is bad in itself. */
export const readKey = ({ username, name, importedKey, scopes, expiresAt, enabled }: KeyToImport) => ({
  user: { ...storedUsername(username), name: name || username, scopes: checkScopes(scopes) },
  credential: {
    ...storedKey(importedKey ?? { plain: "", sha256: "" }),
    expiresAt: enabled === false ? new Date(0) : expiresAt ? timestampDate(expiresAt) : null,
  },
});

type Key = ReturnType<typeof readKey>;
type User = Key["user"] & { id: string; tenantId: string };

/** Why a key that is not stored yet cannot go to a machine user. Other scopes would change what it may do. */
export const scopeConflict = (own: string[], wanted: string[]) =>
  wanted.length > 0 && `${own.toSorted()}` !== `${wanted.toSorted()}`
    ? "its scopes differ from its machine user's. Give it a username of its own"
    : undefined;

/** Sorts keys into those that are stored already, those that were revoked, and the rows to add. */
async function plan(db: Db, tenantId: string, keys: Key[]) {
  const hashes = keys.map(({ credential }) => credential.tokenHash);
  // In this order, a key that is being revoked just now shows in one or the other.
  const holders = await holdersOf(db, hashes);
  const onceRevoked = await revokedAmong(db, hashes);
  const existing = await db
    .selectFrom("machineUsers")
    .select(["id", "tenantId", "name", "username", "usernameKey", "scopes"])
    .where("tenantId", "=", tenantId)
    .where(
      isAnyOf(
        "usernameKey",
        keys.map(({ user }) => user.usernameKey),
      ),
    )
    .execute();
  const users = new Map<string, User>(existing.map((user) => [user.usernameKey, user]));
  const newUsers: User[] = [];
  const added: { user: User; credential: Key["credential"] & { id: string } }[] = [];
  const problems: string[] = [];
  let revoked = 0;

  for (const [index, key] of keys.entries()) {
    let user = users.get(key.user.usernameKey);
    const holder = holders.get(key.credential.tokenHash);
    if (holder && holder === user?.id) continue;
    if (!holder && onceRevoked.has(key.credential.tokenHash)) {
      revoked++;
      continue;
    }
    const problem = holder
      ? "another machine user holds this key"
      : user && scopeConflict(user.scopes, key.user.scopes);
    if (problem) problems.push(`keys[${index}]: ${problem}`);
    if (!user) {
      user = { id: uuid(), tenantId, ...key.user };
      users.set(user.usernameKey, user);
      newUsers.push(user);
    }
    holders.set(key.credential.tokenHash, user.id);
    added.push({ user, credential: { id: uuid(), ...key.credential } });
  }
  if (problems.length > 0) throw importFailure("ALREADY_EXISTS", problems);
  return { newUsers, added, revoked };
}

export async function importKeys(trx: Db, revoke: Revoke, caller: Caller, request: ImportKeysRequest) {
  const keys = readAll(request.keys, (_, index) => `keys[${index}]`, readKey);
  const importedAt = await beginImport(trx);
  const { newUsers, added, revoked } = await plan(trx, request.tenantId, keys);
  if (!request.dryRun && added.length > 0) {
    await insertMany(trx, "machineUsers", newUsers);
    const credentials = added.map(({ user, credential }) => ({
      ...credential,
      machineUserId: user.id,
      importedAt,
    }));
    await insertMany(trx, "credentials", credentials);
    await audit(trx, caller, [
      ...newUsers.map((resource) => ({ action: "machine_user.import" as const, resource })),
      ...added.map(({ user, credential: { id } }) => ({
        action: "credential.import" as const,
        resource: { ...user, id },
      })),
    ]);
    announceImport(revoke);
  }
  return {
    imported: added.length,
    skipped: keys.length - added.length - revoked,
    revoked,
    machineUsersCreated: newUsers.length,
  };
}
