import { createCipheriv, createDecipheriv, hkdfSync, randomBytes } from "node:crypto";

const IV_BYTES = 12;
const TAG_BYTES = 16;
const PLAIN = "whsec_";

export const generateSigningSecret = () => PLAIN + randomBytes(32).toString("base64");

export interface Vault {
  /** What `seal`'s results begin with. */
  prefix: string;
  /** False if it has no key, and so stores secrets as they are. */
  encrypts: boolean;
  canOpen(stored: string): boolean;
  seal(secret: string): string;
  /** Throws if the secret was sealed with a key that the vault does not have. */
  open(stored: string): string;
}

/**
 * Encrypts secrets at rest. The first key encrypts, and any of the keys can decrypt. With no key, secrets are
 * stored as they are. A sealed one is `aes:<key id>:<base64 of IV, AES-256-GCM ciphertext and tag>`.
 */
export function createVault(passphrases: string[]): Vault {
  const keys = passphrases.map((passphrase) => {
    const derived = Buffer.from(hkdfSync("sha256", passphrase, "", "manager signing secrets", 36));
    return { key: derived.subarray(0, 32), prefix: `aes:${derived.toString("hex", 32)}:` };
  });
  const [current] = keys;

  return {
    prefix: current?.prefix ?? PLAIN,
    encrypts: current !== undefined,
    canOpen: (stored) => stored.startsWith(PLAIN) || keys.some(({ prefix }) => stored.startsWith(prefix)),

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

/**
 * A callback token or a private key is stored like a signing secret, so it gets the prefix that marks one as
 * unencrypted.
 */
export const sealToken = (vault: Vault, token: string) => vault.seal(PLAIN + token);
export const openToken = (vault: Vault, stored: string) => vault.open(stored).slice(PLAIN.length);
