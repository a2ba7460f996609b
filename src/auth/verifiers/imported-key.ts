import type { CredentialCache } from "../cache.js";
import type { CredentialStore } from "../identities.js";
import type { ImportedKeyFilter } from "../imported-key-filter.js";
import { refusal, refuseUnlessActive, type Verdict } from "../refusals.js";
import { causeOfUnknown, hashToken } from "../tokens.js";
/** Verifies a key that was imported from another system. It can have any shape, so a filter spares most queries. */
export const createImportedKeyVerifier =
  (store: CredentialStore, cache: CredentialCache, filter: ImportedKeyFilter) =>
  async (key: string): Promise<Verdict> => {
    if (key === "") return refusal("malformed");
    const hash = hashToken(key);
    const cached = cache.get(hash);
    if (cached) return cached;
    const identity =
      (await filter.mayContain(hash)) && (await cache.fill(hash, () => store.findMachine(hash)));
    return identity ? refuseUnlessActive(identity) : refusal(causeOfUnknown(key));
  };
