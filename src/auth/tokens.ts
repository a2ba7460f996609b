import { hash, randomBytes } from "node:crypto";
import { crc32 } from "node:zlib";

export const MACHINE_PREFIX = "muser_";
export const OPERATOR_PREFIX = "pfy_";

const BASE62 = "0123456789ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz";
const RANDOM_LENGTH = 43;
const CHECKSUM_LENGTH = 6;

function base62(value: bigint, length: number): string {
  let text = "";
  for (let rest = value; text.length < length; rest /= 62n) text = BASE62[Number(rest % 62n)] + text;
  return text;
}

const checksum = (body: string) => base62(BigInt(crc32(body)), CHECKSUM_LENGTH);

/** A prefix, 256 random bits and a CRC-32 of both. */
export function generateToken(prefix: string): string {
  const body = prefix + base62(BigInt(`0x${randomBytes(32).toString("hex")}`), RANDOM_LENGTH);
  return body + checksum(body);
}

/** Whether text is meant as a token rather than a password. It may still be a mistyped one. */
export const looksLikeToken = (text: string) =>
  text.startsWith(MACHINE_PREFIX) || text.startsWith(OPERATOR_PREFIX);

/** Whether a token is worth a query. An operator may choose the first admin token, which has no checksum. */
export function couldExist(token: string): boolean {
  if (token.startsWith(OPERATOR_PREFIX)) return token.length >= OPERATOR_PREFIX.length + 32;
  return (
    token.length === MACHINE_PREFIX.length + RANDOM_LENGTH + CHECKSUM_LENGTH &&
    token.endsWith(checksum(token.slice(0, -CHECKSUM_LENGTH)))
  );
}

/** The shortest imported key that a fast hash can protect, if it is random. */
export const MIN_KEY_LENGTH = 20;

/** The cause for refusing a token that is not stored: "malformed" if no token or imported key could look like it. */
export function causeOfUnknown(token: string): "unknown" | "malformed" {
  const hasShape = looksLikeToken(token)
    ? couldExist(token)
    : token.length >= MIN_KEY_LENGTH && !/\s/.test(token);
  return hasShape ? "unknown" : "malformed";
}

/** A fast hash is enough, since nobody can guess 256 random bits. */
export const hashToken = (token: string) => hash("sha256", token, "base64url");

/**
 * A rotation with no grace puts this before a token's stored hash. The token then ends on every replica of any
 * release, whatever that replica's clock says, and can still be recognized.
 */
export const ENDED_PREFIX = "ended:";

/** Both forms in which these hashes may be stored. */
export const storedForms = (hashes: string[]) => hashes.flatMap((hash) => [hash, ENDED_PREFIX + hash]);

/** The hash itself, from either stored form. */
export const bareHash = (stored: string | null) => `${stored}`.replace(ENDED_PREFIX, "");

/** All that is kept of a token. */
export const storedToken = (token: string) => ({
  tokenHash: hashToken(token),
  tokenPrefix: token.slice(0, token.indexOf("_") + 7),
});

/** What people know a credential by. */
export const credentialNameOf = (row: {
  name?: string;
  tokenPrefix?: string | null;
  tokenHash?: string | null;
}) => row.name || (row.tokenPrefix ? `${row.tokenPrefix}…` : row.tokenHash ? "imported key" : "password");
