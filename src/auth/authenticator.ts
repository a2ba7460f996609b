import { randomBytes } from "node:crypto";
import type { Logger } from "pino";
import { type Awaitable, andThen } from "../core/awaitable.js";
import { batched } from "../core/batch.js";
import type { Store } from "../db/store.js";
import type { Presented } from "./authorization-header.js";
import { createCredentialCache } from "./cache.js";
import type { Identity } from "./caller.js";
import { findMachines, findOperators } from "./identities.js";
import { createImportedKeys } from "./imported-keys.js";
import { createLastUse } from "./last-use.js";
import type { LogReader } from "./lease/lease.js";
import { sharedLease } from "./lease/shared.js";
import { soleLease } from "./lease/sole.js";
import { createBcrypt } from "./passwords/bcrypt.js";
import { couldBePassword, createPasswordVerifier } from "./passwords/verifier.js";
import { createReceipts } from "./receipts.js";
import { type Refusal, refusal, unlessEnded } from "./refusals.js";
import { causeOfUnknown, couldExist, hashToken, looksLikeToken, MACHINE_PREFIX } from "./tokens.js";
import { usernameKey } from "./username.js";

export type Authenticator = Awaited<ReturnType<typeof createAuthenticator>>;

export async function createAuthenticator(options: {
  store: Store;
  cacheSize: number;
  leaseMs: number;
  log: Logger;
}) {
  const { store, cacheSize, leaseMs, log } = options;
  const { db } = store;
  const { secret } = await db.selectFrom("installation").select("secret").executeTakeFirstOrThrow();
  const cache = createCredentialCache(cacheSize);
  const imported = createImportedKeys(db);
  const reader: LogReader = {
    evict(subjects) {
      cache.evict(subjects);
      imported.hear(subjects);
    },
    clear() {
      cache.clear();
      imported.forget();
    },
  };
  const lease = store.shared ? sharedLease(store, reader, leaseMs, log) : soleLease(store, reader);
  const bcrypt = createBcrypt();
  const lastUse = createLastUse(db, log);
  const verifyPassword = createPasswordVerifier({ db, cache, bcrypt, max: cacheSize });
  // However many unknown tokens arrive, they occupy one connection of the pool for each kind.
  const machines = batched((hashes: string[]) => findMachines(db, hashes));
  const operators = batched((hashes: string[]) => findOperators(db, hashes));
  const salt = randomBytes(16).toString("hex");

  async function lookUp(token: string, hash: string): Promise<Identity | undefined> {
    const isOurs = looksLikeToken(token) && couldExist(token);
    if (isOurs && token.startsWith(MACHINE_PREFIX)) return (await machines(hash)).get(hash);
    const operator = isOurs ? (await operators(hash)).get(hash) : undefined;
    return operator ?? ((await imported.mayHold(hash)) ? (await machines(hash)).get(hash) : undefined);
  }

  function byToken(token: string): Awaitable<Identity | Refusal> {
    const hash = hashToken(token);
    return (
      cache.get(hash) ??
      cache
        .fill(hash, () => lookUp(token, hash))
        .then((identity) => (identity ? unlessEnded(identity) : refusal(causeOfUnknown(token))))
    );
  }

  /** Text of no shape of ours that comes with a username is an imported key, or else a password. */
  function byKeyOrPassword(username: string, secret: string): Awaitable<Identity | Refusal> {
    const key = hashToken(`${salt}${username}\0${secret}`);
    const asPassword = () => byPassword(key, username, secret);
    if (imported.areNone() || cache.has(key)) return asPassword();
    return andThen(byImportedKey(secret.trim()), (found) => {
      if (found?.type === "machine_user" && !isAnotherUser(found, username)) return found;
      // The same text may be one machine user's key and another's password.
      return andThen(asPassword(), (verdict) => {
        const isKey = found && (found.type !== "refusal" || found.of);
        return isKey && verdict.type === "refusal" && verdict.cause !== "throttled" ? found : verdict;
      });
    });
  }

  function byImportedKey(token: string): Awaitable<Identity | Refusal | undefined> {
    const hash = hashToken(token);
    if (cache.has(hash)) return byToken(token);
    return imported.mayHold(hash).then((may) => (may && token !== "" ? byToken(token) : undefined));
  }

  /** Whose credentials these are, or why they are not good. Fails when it cannot tell. */
  function verify(presented: Presented): Awaitable<Identity | Refusal> {
    return lease.isHeld() ? judge(presented) : lease.renew().then(() => judge(presented));
  }

  function judge({ username, secret }: Presented): Awaitable<Identity | Refusal> {
    const token = secret.trim();
    const isToken = username === undefined || looksLikeToken(token);
    if (isToken && token === "") return refusal("malformed");
    return andThen(isToken ? byToken(token) : byKeyOrPassword(usernameKey(username), secret), (verdict) => {
      if (verdict.type === "refusal") return verdict;
      if (username !== undefined && isAnotherUser(verdict, username))
        return refusal("wrong_username", verdict);
      lastUse.note(verdict);
      return verdict;
    });
  }

  function byPassword(key: string, username: string, password: string): Awaitable<Identity | Refusal> {
    if (!couldBePassword(username, password)) return refusal("malformed");
    return cache.get(key) ?? verifyPassword(key, username, password);
  }

  return {
    cache,
    lease,
    bcrypt,
    lastUse,
    receipts: createReceipts(secret),

    verify,

    async stop(): Promise<void> {
      await Promise.all([lease.stop(), lastUse.stop(), bcrypt.close()]);
    },
  };
}

const isAnotherUser = (identity: Identity, username: string) =>
  identity.type === "machine_user" &&
  identity.username !== username &&
  usernameKey(identity.username) !== usernameKey(username);
