import { sql } from "kysely";
import type { ImportedKey } from "../../../gen/manager/v1/machine_user_pb.js";
import { IMPORT_MARK } from "../../auth/imported-key-filter.js";
import type { Revoke } from "../../auth/lease/lease.js";
import { bareHash, hashToken, MIN_KEY_LENGTH, OPERATOR_PREFIX, storedForms } from "../../auth/tokens.js";
import { invalid } from "../../core/errors.js";
import { isAnyOf } from "../../db/filters.js";
import { lock } from "../../db/lock.js";
import type { Db } from "../../db/tables.js";
import { keyDamage } from "./damaged-values.js";

/** All that is kept of an imported key. Errors quote nothing of it. */
export function storedKey({ plain, sha256 }: Pick<ImportedKey, "plain" | "sha256">) {
  if (!plain === !sha256) throw invalid("importedKey needs plain or sha256, and not both");
  if (sha256) return { tokenHash: digestOf(sha256), tokenPrefix: null };
  const damage = keyDamage(plain);
  if (damage) throw invalid(damage);

  const characters = [...plain];
  if (characters.length < MIN_KEY_LENGTH || new Set(characters).size < 6) {
    throw invalid(
      `importedKey.plain is too short or too simple: keys are stored under a fast hash, which protects only a random one of ${MIN_KEY_LENGTH} characters or more. Send a shorter secret as a password`,
    );
  }
  if (plain.startsWith(OPERATOR_PREFIX)) throw invalid("importedKey.plain is a personal access token");
  if (/\p{Cc}/u.test(plain)) throw invalid("importedKey.plain cannot hold control characters");
  // The prefix that lists show always leaves at least 20 characters of the key unknown.
  const tokenPrefix = characters.slice(0, Math.min(8, characters.length - MIN_KEY_LENGTH)).join("");
  return { tokenHash: hashToken(plain), tokenPrefix: tokenPrefix || null };
}

function digestOf(text: string): string {
  if (/^\d[.,]\d+E\+\d+$/i.test(text)) throw invalid("a spreadsheet has rounded the key as a number");
  const hex = /^(?:\\x|0x)?([0-9a-f]{64})$/i.exec(text)?.[1];
  if (!hex && !/^[\w+/-]{43}=?$/.test(text))
    throw invalid("importedKey.sha256 must be a SHA-256 digest: 64 characters of hex, or 44 of base64");
  const digest = Buffer.from(hex ?? text, hex ? "hex" : "base64").toString("base64url");
  if (digest === hashToken("") || digest === hashToken("\n"))
    throw invalid("importedKey.sha256 is the digest of an empty key");
  return digest;
}

/** Makes imports take turns until the transaction ends. Returns the `importedAt` of this one's keys. */
export async function beginImport(trx: Db): Promise<Date> {
  await lock(trx, "imports");
  const { at } = await trx
    .selectFrom("credentials")
    .select(
      sql<Date>`greatest(now(), greatest(max(imported_at), (select max(imported_at) from revoked_credentials)) + interval '1 ms')::timestamptz(3)`.as(
        "at",
      ),
    )
    .executeTakeFirstOrThrow();
  return at;
}

/** Makes every replica learn of an import before its call returns. */
export const announceImport = (revoke: Revoke) => revoke(IMPORT_MARK);

/** The machine users that hold these hashes, also as tokens that a rotation has ended. */
export async function holdersOf(db: Db, hashes: string[]): Promise<Map<string, string>> {
  const rows = await db
    .selectFrom("credentials")
    .select(["tokenHash", "machineUserId"])
    .where(isAnyOf("tokenHash", storedForms(hashes)))
    .execute();
  return new Map(rows.map((row) => [bareHash(row.tokenHash), row.machineUserId]));
}

export const rememberRevoked = (trx: Db, tokenHash: string) =>
  trx
    .insertInto("revokedKeys")
    .values({ tokenHash: bareHash(tokenHash) })
    .onConflict((conflict) => conflict.doNothing())
    .execute();

export async function revokedAmong(db: Db, hashes: string[]): Promise<Set<string>> {
  const rows = await db.selectFrom("revokedKeys").selectAll().where(isAnyOf("tokenHash", hashes)).execute();
  return new Set(rows.map(({ tokenHash }) => tokenHash));
}
