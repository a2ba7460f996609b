import type { Logger } from "pino";
import { systemClock } from "../core/clock.js";
import type { Vault } from "../core/vault.js";
import type { Store } from "../db/store.js";
import { type CredentialCache, createCredentialCache } from "./cache.js";
import type { Identity, Machine } from "./caller.js";
import { createCredentialStore } from "./identities.js";
import { createImportedKeyFilter } from "./imported-key-filter.js";
import { createLastUse, type LastUse } from "./last-use.js";
import { createEmbeddedLease } from "./lease/embedded.js";
import type { Lease, RevocationListener } from "./lease/lease.js";
import { createPostgresLease } from "./lease/postgres.js";
import { createSigningKeys, type SigningKeys } from "./oauth/signing-keys.js";
import { type Bcrypt, createBcrypt } from "./passwords/bcrypt.js";
import type { Presented } from "./presented.js";
import { createReceipts, type Receipts } from "./receipts.js";
import type { Verdict } from "./refusals.js";
import { statusOf } from "./status.js";
import { createOAuthTokenVerifier } from "./verifiers/oauth-token.js";
import { createPasswordVerifier, type PasswordVerifier } from "./verifiers/password.js";
import { createVerifier } from "./verify.js";

const MAX_OAUTH_TOKENS = 20_000;

/** The parts that tell who is calling. */
export interface Authenticator {
  verify(presented: Presented): Promise<Verdict>;
  /** Whether `verify` would still give this identity. False may also mean that it must be asked again. */
  isStillValid(identity: Identity): boolean;
  /** Adds something else that must be kept in step with revocations. */
  subscribe(listener: RevocationListener): void;
  /** The holder of a credential or trust rule, whether or not that is still active. */
  findById(credentialId: string): Promise<Machine | undefined>;
  /** Whether this very identity is cached, which shows that no revocation read so far has touched it. */
  holds(identity: Identity): boolean;
  /** The cache of credentials, and that of OAuth tokens. A flood of new OAuth tokens cannot push credentials out. */
  caches: CredentialCache[];
  passwords: PasswordVerifier;
  /** Undefined if OAuth is off. */
  signingKeys: SigningKeys | undefined;
  lease: Lease;
  bcrypt: Bcrypt;
  lastUse: LastUse;
  receipts: Receipts;
  stop(): Promise<void>;
}

export async function createAuthenticator(options: {
  store: Store;
  cacheSize: number;
  leaseMs: number;
  vault: Vault;
  /** Undefined if OAuth is off. */
  oauthAlgorithm: string | undefined;
  log: Logger;
}): Promise<Authenticator> {
  const { store, cacheSize, leaseMs, vault, oauthAlgorithm: algorithm, log } = options;
  const { db } = store;
  const { secret } = await db.selectFrom("installation").select("secret").executeTakeFirstOrThrow();
  const cache = createCredentialCache(cacheSize);
  const oauthCache = createCredentialCache(Math.min(cacheSize, MAX_OAUTH_TOKENS));
  const importedKeys = createImportedKeyFilter(db);
  const listeners: RevocationListener[] = [cache, oauthCache, importedKeys];
  const lease = store.shared
    ? createPostgresLease({ store, listeners, leaseMs, clock: systemClock })
    : createEmbeddedLease(listeners, systemClock);
  const signingKeys = algorithm ? createSigningKeys({ store, lease, vault, algorithm }) : undefined;
  if (signingKeys) listeners.push(signingKeys);
  const stopLease = lease.start(log);
  const bcrypt = createBcrypt();
  const lastUse = createLastUse(db, log);
  const credentials = createCredentialStore(db);
  const passwords = createPasswordVerifier(credentials, cache, bcrypt, cacheSize);
  const holds = (identity: Identity) => cache.holds(identity) || oauthCache.holds(identity);

  async function findById(id: string): Promise<Machine | undefined> {
    if (!lease.isHeld()) await lease.renew();
    return (cache.get(id) ?? (await cache.fill(id, () => credentials.findById(id)))) as Machine | undefined;
  }

  return {
    verify: createVerifier({
      store: credentials,
      cache,
      passwords,
      verifyOAuthToken: signingKeys && createOAuthTokenVerifier(signingKeys, oauthCache, findById),
      lease,
      importedKeys,
      onUse: lastUse.note,
    }),
    isStillValid: (identity) => lease.isHeld() && holds(identity) && statusOf(identity) === "active",
    subscribe: (listener) => listeners.push(listener),
    findById,
    holds,
    caches: [cache, oauthCache],
    passwords,
    signingKeys,
    lease,
    bcrypt,
    lastUse,
    receipts: createReceipts(secret),
    async stop() {
      await Promise.all([stopLease(), lastUse.stop(), bcrypt.close()]);
    },
  };
}
