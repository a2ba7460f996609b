import { randomBytes } from "node:crypto";
import type { Logger } from "pino";
import { batched } from "../core/batch.js";
import type { Store } from "../db/store.js";
import type { Presented } from "./authorization-header.js";
import { createCredentialCache } from "./cache.js";
import type { Identity } from "./caller.js";
import { findMachines, findOperators } from "./identities.js";
import { createLastUse } from "./last-use.js";
import { sharedLease } from "./lease/shared.js";
import { soleLease } from "./lease/sole.js";
import { createBcrypt } from "./passwords/bcrypt.js";
import { couldBePassword, createPasswordVerifier } from "./passwords/verifier.js";
import { createReceipts } from "./receipts.js";
import { couldExist, hashToken, looksLikeToken, MACHINE_PREFIX } from "./tokens.js";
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
  const lease = store.shared ? sharedLease(store, cache, leaseMs, log) : soleLease(store, cache);
  const bcrypt = createBcrypt();
  const lastUse = createLastUse(db, log);
  const verifyPassword = createPasswordVerifier({ db, cache, bcrypt, max: cacheSize });
  // However many unknown tokens arrive, they occupy one connection of the pool for each kind.
  const machines = batched((hashes: string[]) => findMachines(db, hashes));
  const operators = batched((hashes: string[]) => findOperators(db, hashes));
  const salt = randomBytes(16).toString("hex");

  function byToken(token: string) {
    const hash = hashToken(token);
    const cached = cache.get(hash);
    if (cached || !couldExist(token)) return cached;
    const find = token.startsWith(MACHINE_PREFIX) ? machines : operators;
    return cache.fill(hash, async () => (await find(hash)).get(hash));
  }

  function byPassword(username: string, password: string) {
    if (!couldBePassword(username, password)) return undefined;
    const key = hashToken(`${salt}${username}\0${password}`);
    return cache.get(key) ?? verifyPassword(key, username, password);
  }

  return {
    cache,
    lease,
    bcrypt,
    lastUse,
    receipts: createReceipts(secret),

    /** Whose credentials these are; undefined if they are not good. Throws when it cannot tell. */
    async verify({ username, secret }: Presented): Promise<Identity | undefined> {
      if (!lease.isHeld()) await lease.renew();

      let identity: Identity | undefined;
      const token = secret.trim();
      if (looksLikeToken(token)) {
        identity = await byToken(token);
        if (username !== undefined && isAnotherUser(identity, username)) return undefined;
      } else if (username !== undefined) {
        identity = await byPassword(usernameKey(username), secret);
      }
      if (identity) lastUse.note(identity);
      return identity;
    },

    async stop(): Promise<void> {
      await Promise.all([lease.stop(), lastUse.stop(), bcrypt.close()]);
    },
  };
}

const isAnotherUser = (identity: Identity | undefined, username: string) =>
  identity?.type === "machine_user" &&
  identity.username !== username &&
  usernameKey(identity.username) !== usernameKey(username);
