import type { CredentialCache } from "./cache.js";
import type { Identity } from "./caller.js";
import type { CredentialStore } from "./identities.js";
import type { ImportedKeyFilter } from "./imported-key-filter.js";
import type { Lease } from "./lease/lease.js";
import { kindOf, type Presented } from "./presented.js";
import { refusal, type Verdict } from "./refusals.js";
import { MACHINE_PREFIX } from "./tokens.js";
import { usernameKey } from "./username.js";
import { createImportedKeyVerifier } from "./verifiers/imported-key.js";
import type { PasswordVerifier } from "./verifiers/password.js";
import { createTokenVerifier } from "./verifiers/token.js";

/**
 * The verifier says whose credentials were presented, or why they are refused.
 *
 * The promise: it admits only an active credential, and never one whose revocation has returned. When it cannot
 * tell, as in a database outage, it throws.
 *
 * The parts: `kindOf` says what kind of secret was presented, and each kind has its own verifier in `verifiers/`. A
 * platform's token is accepted only in exchange for an OAuth token, so its verifier is in `features/oauth/`. All of
 * them look in the cache first, and in the database after that.
 *
 * Why it holds: the cache is read only while this replica holds its lease, and a revoking call outlasts the lease.
 */

interface Parts {
  store: CredentialStore;
  cache: CredentialCache;
  passwords: PasswordVerifier;
  /** Undefined if OAuth is off. */
  verifyOAuthToken?(token: string): Promise<Verdict>;
  lease: Lease;
  importedKeys: ImportedKeyFilter;
  onUse(identity: Identity): void;
}

export function createVerifier({
  store,
  cache,
  passwords,
  verifyOAuthToken,
  lease,
  importedKeys,
  onUse,
}: Parts) {
  const verifyToken = createTokenVerifier(store, cache);
  const verifyImportedKey = createImportedKeyVerifier(store, cache, importedKeys);

  /** A Basic secret without our prefix is tried as an imported key, then as a password. */
  async function verifyKeyOrPassword({ username = "", secret, isSameAttempt }: Presented): Promise<Verdict> {
    const name = usernameKey(username);
    if (importedKeys.isEmpty() || passwords.isCached(name, secret))
      return passwords.verify(name, secret, isSameAttempt);
    const asKey = await verifyImportedKey(secret.trim());
    if (asKey.type === "machine_user" && !isAnotherUser(asKey, username)) return asKey;
    // The same text may be one machine user's key and another's password.
    const asPassword = await passwords.verify(name, secret, isSameAttempt);
    if (asPassword.type !== "refusal" || asPassword.cause === "throttled") return asPassword;
    // Both failed. If the secret is somebody's key, that says more about the cause than "wrong password".
    return asKey.type !== "refusal" || asKey.owner ? asKey : asPassword;
  }

  return async function verifyCredentials(presented: Presented): Promise<Verdict> {
    if (!lease.isHeld()) await lease.renew();
    const { username, secret } = presented;
    const text = secret.trim();
    const kind = kindOf(presented);

    let verdict: Verdict;
    if (kind === "token") verdict = await verifyToken(text);
    else if (kind === "key_or_password") verdict = await verifyKeyOrPassword(presented);
    else if (kind === "oauth_token" && verifyOAuthToken) verdict = await verifyOAuthToken(text);
    else verdict = await verifyImportedKey(text);
    if ((kind === "token" || kind === "oauth_token") && mayBeForeignKey(text, verdict))
      verdict = await verifyImportedKey(text);

    if (verdict.type === "refusal") return verdict;
    if (username !== undefined && isAnotherUser(verdict, username)) return refusal("wrong_username", verdict);
    onUse(verdict);
    return verdict;
  };
}

export const isAnotherUser = (identity: Identity, username: string) =>
  identity.type === "machine_user" &&
  identity.username !== username &&
  usernameKey(identity.username) !== usernameKey(username);

/** Another system's key can begin with one of our prefixes. Only a machine user's token has a checksum to tell by. */
const mayBeForeignKey = (token: string, verdict: Verdict) =>
  verdict.type === "refusal" &&
  !verdict.owner &&
  (verdict.cause === "malformed" || !token.startsWith(MACHINE_PREFIX));
