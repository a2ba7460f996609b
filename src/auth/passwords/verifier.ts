import { LRUCache } from "lru-cache";
import { isStorable } from "../../core/text.js";
import type { Db } from "../../db/tables.js";
import type { CredentialCache } from "../cache.js";
import type { Identity } from "../caller.js";
import { findPasswords } from "../identities.js";
import { type Refusal, refusal, unlessEnded } from "../refusals.js";
import type { Bcrypt } from "./bcrypt.js";
import { createPasswordGuard } from "./guard.js";
import { isWeakHash } from "./weak.js";

/** bcrypt reads no further, so a longer password would be accepted by its start alone. */
export const MAX_PASSWORD_BYTES = 72;

/** Whether a pair is worth a bcrypt run. No stored username's key comes near this length. */
export const couldBePassword = (username: string, password: string) =>
  username.length <= 1000 &&
  Buffer.byteLength(password) <= MAX_PASSWORD_BYTES &&
  isStorable(username) &&
  isStorable(password);

/** The credentials that a password was compared with, and the one that it matched. */
interface Comparison {
  compared: string[];
  matched?: string;
  /** Whose password it was not. */
  owner?: Identity;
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
  const underWay = new Map<string, Promise<Comparison | Refusal>>();
  // A comparison stays true whatever is revoked, so these outlive cache entries. A password that was
  // once right then needs neither bcrypt nor the guard's leave, and is not counted as a guess.
  const onceRight = new LRUCache<string, Comparison>({ max });

  async function runBcrypt(username: string, password: string): Promise<Comparison> {
    const passwords = await findPasswords(db, username);
    const hash = await bcrypt.match(
      password,
      passwords.map((each) => each.hash),
    );
    const compared = passwords.map(({ machine }) => machine.credentialId);
    const matched = passwords.find((each) => each.hash === hash)?.machine.credentialId;
    if (!hash || !matched) return { compared, owner: passwords[0]?.machine };
    if (isWeakHash(hash)) {
      const passwordHash = await bcrypt.hash(password);
      await db.updateTable("credentials").set({ passwordHash }).where("id", "=", matched).execute();
    }
    return { compared, matched };
  }

  function compare(key: string, username: string, password: string): Promise<Comparison | Refusal> {
    let run = underWay.get(key);
    if (!run) {
      run = guard(username, () => runBcrypt(username, password)).finally(() => underWay.delete(key));
      underWay.set(key, run);
    }
    return run;
  }

  /** Reads the username's passwords afresh, since one may have been revoked or added after the comparison. */
  async function apply(key: string, username: string, { compared, matched }: Comparison) {
    let conclusive = true;
    const identity = await cache.fill(key, async () => {
      const machines = (await findPasswords(db, username)).map(({ machine }) => machine);
      const found = machines.find(({ credentialId }) => credentialId === matched);
      conclusive =
        found !== undefined || machines.every(({ credentialId }) => compared.includes(credentialId));
      return found;
    });
    return { verdict: identity ? unlessEnded(identity) : refusal("wrong_password"), conclusive };
  }

  return async (key: string, username: string, password: string): Promise<Identity | Refusal> => {
    const earlier = onceRight.get(key);
    if (earlier) {
      const { verdict, conclusive } = await apply(key, username, earlier);
      if (conclusive) return verdict;
    }
    const comparison = await compare(key, username, password);
    if ("cause" in comparison) return comparison;
    const { matched, owner } = comparison;
    if (matched || earlier) onceRight.set(key, comparison);
    if (matched) return (await apply(key, username, comparison)).verdict;
    return refusal(owner ? "wrong_password" : "unknown", owner);
  };
}
