import type { Logger } from "pino";
import type { Store } from "../db/store.js";
import { createCredentialCache } from "./cache.js";
import { createImportedKeys } from "./imported-keys.js";
import { createLastUse } from "./last-use.js";
import type { LogReader } from "./lease/lease.js";
import { sharedLease } from "./lease/shared.js";
import { soleLease } from "./lease/sole.js";
import { createBcrypt } from "./passwords/bcrypt.js";
import { createReceipts } from "./receipts.js";
import { createVerifier } from "./verify.js";

export type Authenticator = Awaited<ReturnType<typeof createAuthenticator>>;

/** Wires together the parts that tell who is calling. */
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

  return {
    cache,
    lease,
    bcrypt,
    lastUse,
    receipts: createReceipts(secret),
    verify: createVerifier({ db, cache, cacheSize, lease, imported, bcrypt, onUse: lastUse.note }),

    async stop(): Promise<void> {
      await Promise.all([lease.stop(), lastUse.stop(), bcrypt.close()]);
    },
  };
}
