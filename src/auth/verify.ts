import { randomBytes } from "node:crypto";
import { type Awaitable, andThen } from "../core/awaitable.js";
import { batched } from "../core/batch.js";
import type { Db } from "../db/tables.js";
import type { Presented } from "./authorization-header.js";
import type { CredentialCache } from "./cache.js";
import type { Identity } from "./caller.js";
import { findMachines, findOperators } from "./identities.js";
import type { ImportedKeys } from "./imported-keys.js";
import type { Lease } from "./lease/lease.js";
import type { Bcrypt } from "./passwords/bcrypt.js";
import { couldBePassword, createPasswordVerifier } from "./passwords/verifier.js";
import { type Refusal, refusal, unlessEnded } from "./refusals.js";
import { causeOfUnknown, couldExist, hashToken, looksLikeToken, MACHINE_PREFIX } from "./tokens.js";
import { usernameKey } from "./username.js";

interface Options {
  db: Db;
  cache: CredentialCache;
  cacheSize: number;
  lease: Lease;
  imported: ImportedKeys;
  bcrypt: Bcrypt;
  onUse(identity: Identity): void;
}

/** Gives whose credentials these are, or why they are not good. It fails when it cannot tell. */
export function createVerifier(options: Options) {
  const { db, cache, lease, imported, bcrypt, onUse } = options;
  const verifyPassword = createPasswordVerifier({ db, cache, bcrypt, max: options.cacheSize });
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

  function judge({ username, secret }: Presented): Awaitable<Identity | Refusal> {
    const token = secret.trim();
    const isToken = username === undefined || looksLikeToken(token);
    if (isToken && token === "") return refusal("malformed");
    return andThen(isToken ? byToken(token) : byKeyOrPassword(usernameKey(username), secret), (verdict) => {
      if (verdict.type === "refusal") return verdict;
      if (username !== undefined && isAnotherUser(verdict, username))
        return refusal("wrong_username", verdict);
      onUse(verdict);
      return verdict;
    });
  }

  function byPassword(key: string, username: string, password: string): Awaitable<Identity | Refusal> {
    if (!couldBePassword(username, password)) return refusal("malformed");
    return cache.get(key) ?? verifyPassword(key, username, password);
  }

  return (presented: Presented): Awaitable<Identity | Refusal> =>
    lease.isHeld() ? judge(presented) : lease.renew().then(() => judge(presented));
}

const isAnotherUser = (identity: Identity, username: string) =>
  identity.type === "machine_user" &&
  identity.username !== username &&
  usernameKey(identity.username) !== usernameKey(username);
