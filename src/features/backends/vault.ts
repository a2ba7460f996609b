import { createCipheriv, createDecipheriv, hkdfSync, randomBytes } from "node:crypto";
import type { Db } from "../../db/tables.js";

const IV_BYTES = 12;
const TAG_BYTES = 16;
const PLAIN = "whsec_";

export const generateSigningSecret = () => PLAIN + randomBytes(32).toString("base64");

export type Vault = ReturnType<typeof createVault>;

/**
 * Guards signing secrets at rest. The first key seals, and any of them opens; with none, secrets are
 * stored as they are. A sealed one is `aes:<key id>:<base64 of IV, AES-256-GCM ciphertext and tag>`.
 */
export function createVault(passphrases: string[]) {
  const keys = passphrases.map((passphrase) => {
    const derived = Buffer.from(hkdfSync("sha256", passphrase, "", "manager signing secrets", 36));
    return { key: derived.subarray(0, 32), prefix: `aes:${derived.toString("hex", 32)}:` };
  });
  const [current] = keys;

  return {
    /** What `seal`'s results begin with. */
    prefix: current?.prefix ?? PLAIN,

    seal(secret: string): string {
      if (!current) return secret;
      const iv = randomBytes(IV_BYTES);
      const cipher = createCipheriv("aes-256-gcm", current.key, iv);
      const sealed = Buffer.concat([iv, cipher.update(secret), cipher.final(), cipher.getAuthTag()]);
      return current.prefix + sealed.toString("base64");
    },

    open(stored: string): string {
      if (stored.startsWith(PLAIN)) return stored;
      const match = keys.find(({ prefix }) => stored.startsWith(prefix));
      if (!match)
        throw new Error("Signing secrets are encrypted with a key that MANAGER_ENCRYPTION_KEY does not hold");
      const sealed = Buffer.from(stored.slice(match.prefix.length), "base64");
      const decipher = createDecipheriv("aes-256-gcm", match.key, sealed.subarray(0, IV_BYTES));
      decipher.setAuthTag(sealed.subarray(-TAG_BYTES));
      return Buffer.concat([
        decipher.update(sealed.subarray(IV_BYTES, -TAG_BYTES)),
        decipher.final(),
      ]).toString();
    },
  };
}

/** A callback token is stored as a signing secret is, with the same mark for one that is not encrypted. */
export const sealToken = (vault: Vault, token: string) => vault.seal(PLAIN + token);

export const openToken = (vault: Vault, stored: string) => vault.open(stored).slice(PLAIN.length);

/** Puts every stored secret under the current key, or throws if one cannot be opened. */
export async function resealSecrets(trx: Db, vault: Vault): Promise<void> {
  for (const column of ["secret", "previousSecret", "callbackToken"] as const) {
    const stale = await trx
      .selectFrom("backends")
      .select(["id", `${column} as stored`])
      .where(column, "not like", `${vault.prefix}%`)
      .forNoKeyUpdate()
      .$narrowType<{ stored: string }>()
      .execute();
    for (const { id, stored } of stale) {
      await trx
        .updateTable("backends")
        .set(column, vault.seal(vault.open(stored)))
        .where("id", "=", id)
        .execute();
    }
  }
}
