import { hash as digest, timingSafeEqual } from "node:crypto";
import apacheMd5 from "apache-md5";

// The fast hashes that htpasswd files hold. Each is replaced by bcrypt at its first good use.

export const isWeakHash = (hash: string) =>
  /^(\$apr1\$[^$\s]{1,8}\$[./A-Za-z0-9]{22}|\{SHA\}[A-Za-z0-9+/]{27}=)$/.test(hash);

/** The package reads each character as one byte, and its types do not fit its CommonJS export. */
const apr1 = (password: string, hash: string): string =>
  (apacheMd5 as unknown as typeof apacheMd5.default)(Buffer.from(password).toString("latin1"), hash);

export function matchesWeak(password: string, hash: string): boolean {
  const made = Buffer.from(
    hash.startsWith("{") ? `{SHA}${digest("sha1", password, "base64")}` : apr1(password, hash),
  );
  return made.length === Buffer.byteLength(hash) && timingSafeEqual(made, Buffer.from(hash));
}
