import type { Logger } from "pino";
import { systemClock } from "../core/clock.js";
import type { Store } from "../db/store.js";
import { type CredentialCache, createCredentialCache } from "./cache.js";
import type { Identity } from "./caller.js";
import { createCredentialStore } from "./identities.js";
import { createImportedKeyFilter } from "./imported-key-filter.js";
import { createLastUse, type LastUse } from "./last-use.js";
import { createEmbeddedLease } from "./lease/embedded.js";
import type { Lease, RevocationListener } from "./lease/lease.js";
import { createPostgresLease } from "./lease/postgres.js";
import { type Bcrypt, createBcrypt } from "./passwords/bcrypt.js";
import type { Presented } from "./presented.js";
import { createReceipts, type Receipts } from "./receipts.js";
import type { Verdict } from "./refusals.js";
import { statusOf } from "./status.js";
import { createVerifier } from "./verify.js";
/** The parts that tell who is calling. */
export interface Authenticator {
  verify(presented: Presented): Promise<Verdict>;
  /** Whether `verify` would still give this identity. False may also mean that it must be asked again. */
  isStillValid(identity: Identity): boolean;
  /** Adds something else that must be kept in step with revocations. */
  subscribe(listener: RevocationListener): void;
  cache: CredentialCache;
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
  log: Logger;
}): Promise<Authenticator> {
  const { store, cacheSize, leaseMs, log } = options;
  const { db } = store;
  const { secret } = await db.selectFrom("installation").select("secret").executeTakeFirstOrThrow();
  const cache = createCredentialCache(cacheSize);
  const importedKeys = createImportedKeyFilter(db);
  const listeners: RevocationListener[] = [cache, importedKeys];
  const lease = store.shared
    ? createPostgresLease({ store, listeners, leaseMs, clock: systemClock })
    : createEmbeddedLease(listeners, systemClock);
  const stopLease = lease.start(log);
  const bcrypt = createBcrypt();
  const lastUse = createLastUse(db, log);
  const credentials = createCredentialStore(db);

  return {
    verify: createVerifier({
      store: credentials,
      cache,
      cacheSize,
      lease,
      importedKeys,
      bcrypt,
      onUse: lastUse.note,
    }),
    isStillValid: (identity) => lease.isHeld() && cache.holds(identity) && statusOf(identity) === "active",
    subscribe: (listener) => listeners.push(listener),
    cache,
    lease,
    bcrypt,
    lastUse,
    receipts: createReceipts(secret),
    async stop() {
      await Promise.all([stopLease(), lastUse.stop(), bcrypt.close()]);
    },
  };
}
