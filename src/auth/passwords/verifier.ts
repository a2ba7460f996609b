import { LRUCache } from "lru-cache";
import { isStorable } from "../../core/text.js";
import type { Db } from "../../db/tables.js";
import type { CredentialCache } from "../cache.js";
import type { Identity } from "../caller.js";
import { findPasswords } from "../identities.js";
import type { Bcrypt } from "./bcrypt.js";
import { createPasswordGuard } from "./guard.js";

/** bcrypt reads no further, so a longer password would be accepted by its start alone. */
export const MAX_PASSWORD_BYTES = 72;

/** Whether a pair is worth a bcrypt run. No stored username's key comes near this length. */
export const couldBePassword = (username: string, password: string) =>
  username.length <= 1000 &&
  Buffer.byteLength(password) <= MAX_PASSWORD_BYTES &&
  isStorable(username) &&
  isStorable(password);

/** The hashes that a password was compared with, and the one that it matched. */
interface Comparison {
  compared: string[];
  hash?: string;
}

/** Verifies passwords that the cache does not hold. `key` is the digest of the username and password. */
export function createPasswordVerifier(options: {
  db: Db;
  cache: CredentialCache;
  bcrypt: Bcrypt;
  max: number;
}) {
  const { db, cache, bcrypt, max } = options;
  const guard = createPasswordGuard();
  const underWay = new Map<string, Promise<Comparison>>();
  // A comparison stays true whatever is revoked, so these outlive cache entries. A password that was
  // once right then needs neither bcrypt nor the guard's leave, and is not counted as a guess.
  const onceRight = new LRUCache<string, Comparison>({ max });

  function compare(key: string, username: string, password: string): Promise<Comparison> {
    let run = underWay.get(key);
    if (!run) {
      run = guard(username, async () => {
        const compared = [...(await findPasswords(db, username)).keys()];
        return { compared, hash: await bcrypt.match(password, compared) };
      }).finally(() => underWay.delete(key));
      underWay.set(key, run);
    }
    return run;
  }

  /** Reads the username's passwords afresh, since one may have been revoked or added after the comparison. */
  async function apply(key: string, username: string, { compared, hash = "" }: Comparison) {
    let conclusive = true;
    const identity = await cache.fill(key, async () => {
      const passwords = await findPasswords(db, username);
      conclusive = passwords.has(hash) || [...passwords.keys()].every((each) => compared.includes(each));
      return passwords.get(hash);
    });
    return { identity, conclusive };
  }

  return async (key: string, username: string, password: string): Promise<Identity | undefined> => {
    const earlier = onceRight.get(key);
    if (earlier) {
      const { identity, conclusive } = await apply(key, username, earlier);
      if (conclusive) return identity;
    }
    const comparison = await compare(key, username, password);
    if (comparison.hash || earlier) onceRight.set(key, comparison);
    return comparison.hash ? (await apply(key, username, comparison)).identity : undefined;
  };
}
