import type { Bcrypt } from "../../auth/passwords/bcrypt.js";
import { MAX_PASSWORD_BYTES } from "../../auth/passwords/verifier.js";
import { generateToken, looksLikeToken, MACHINE_PREFIX, storedToken } from "../../auth/tokens.js";
import { invalid } from "../../core/errors.js";
import { isStorable } from "../../core/text.js";

const GENERATE = "__GENERATE_TOKEN__";
const NEAR_GENERATE = /^[\W_]*gen[a-z]{2,7}[\W_]*tok[a-z]{1,3}[\W_]*$|^__[a-z]+(?:[_ -][a-z]+)*__$/i;
const BCRYPT = /^\$2[aby]\$(\d\d)\$[./A-Za-z0-9]{53}$/;
const OTHER_SCHEMES: [RegExp, string][] = [
  [/^\$2[a-z]?\$/, "a damaged or unsupported bcrypt hash"],
  [/^\$apr1\$/, "an Apache MD5 (apr1) hash"],
  [/^\$argon2/, "an Argon2 hash"],
  [
    /^\$(1|3|5|6|7|y|gy|P|H|S|md5|sha1|scrypt|pbkdf2[\w-]*|bcrypt-sha256)\$/,
    "a crypt hash of another scheme",
  ],
  [
    /^\{(S?SHA\d*|S?MD5|CRYPT|bcrypt|argon2\w*|pbkdf2[\w-]*|scrypt)\}/i,
    "a hash with a scheme in braces, such as {SHA}",
  ],
  [/^(pbkdf2|scrypt|argon2|bcrypt(_sha256)?|sha1|md5)(_sha\d+|:[\w:]+)?\$/, "a Django or Werkzeug hash"],
];

/** A new credential: what to store, and the token to show once. */
export interface Secret {
  stored: { tokenHash: string; tokenPrefix: string } | { passwordHash: string };
  generatedToken?: string;
}

export function newToken(): Secret {
  const generatedToken = generateToken(MACHINE_PREFIX);
  return { stored: storedToken(generatedToken), generatedToken };
}

/** Whether text is a bcrypt hash to import. A hash that we cannot use is refused, lest it become a password. */
export function isBcryptHash(text: string, what: string): boolean {
  const cost = Number(BCRYPT.exec(text)?.[1]);
  if (cost >= 4 && cost <= 14) return true;
  if (!Number.isNaN(cost)) throw invalid(`${what} has bcrypt cost ${cost}; the cost must be 4 to 14`);
  const scheme = OTHER_SCHEMES.find(([pattern]) => pattern.test(text))?.[1];
  if (scheme) throw invalid(`${what} looks like ${scheme}; only bcrypt ($2a$, $2b$, $2y$) can be imported`);
  return false;
}

export async function readHashedKey(hashedKey: string, bcrypt: Bcrypt): Promise<Secret> {
  if (hashedKey === "" || hashedKey === GENERATE) return newToken();
  const trimmed = hashedKey.trim();
  if (isBcryptHash(trimmed, "hashedKey")) return { stored: { passwordHash: trimmed } };

  const bytes = Buffer.byteLength(hashedKey);
  if (bytes < 8 || bytes > MAX_PASSWORD_BYTES) {
    throw invalid(
      `hashedKey: a password must be 8 to ${MAX_PASSWORD_BYTES} bytes of UTF-8, and this is ${bytes}`,
    );
  }
  if (NEAR_GENERATE.test(trimmed)) throw invalid(`hashedKey must be exactly ${GENERATE} to generate a token`);
  if (looksLikeToken(trimmed)) throw invalid("hashedKey looks like a token. Tokens are generated, never set");
  if (!isStorable(hashedKey)) throw invalid("hashedKey: a password cannot hold a NUL or a lone surrogate");
  return { stored: { passwordHash: await bcrypt.hash(hashedKey) } };
}
