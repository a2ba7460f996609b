import { SECOND } from "../../core/duration.js";
import type { CredentialCache } from "../cache.js";
import type { Machine } from "../caller.js";
import { revokedMachine } from "../identities.js";
import { readOAuthToken } from "../oauth/jwt.js";
import type { SigningKeys } from "../oauth/signing-keys.js";
import { refusal, refuseUnlessActive, type Verdict } from "../refusals.js";
import { hashToken } from "../tokens.js";

/**
 * Verifies an OAuth token that Manager issued. The token is not stored. It names the credential that obtained it, and
 * that is loaded, so the token ends when the credential does.
 */
export const createOAuthTokenVerifier =
  (
    keys: SigningKeys,
    cache: CredentialCache,
    findById: (credentialId: string) => Promise<Machine | undefined>,
  ) =>
  async (token: string): Promise<Verdict> => {
    const hash = hashToken(token);
    const identity =
      cache.get(hash) ??
      (await cache.fill(hash, async () => {
        const read = await readOAuthToken(keys, token);
        if (!read) return undefined;
        const { claims, keyId } = read;
        const { sub: id, tenant_id: tenantId, client_id: username, credential_id: credentialId } = claims;
        const owner = await findById(credentialId);
        if (owner?.id !== id)
          return revokedMachine({
            id,
            tenantId,
            username,
            credentialId,
            name: "OAuth token",
            tokenPrefix: null,
          });
        const granted = claims.scope.split(" ");
        return {
          ...owner,
          provedBy: "oauth_token",
          scopes: owner.scopes.filter((scope) => granted.includes(scope)),
          expiresAt: Math.min(owner.expiresAt, claims.exp * SECOND),
          oauth: { keyId, issuer: claims.iss, audiences: [claims.aud].flat(), issuedAt: claims.iat },
        };
      }));
    return identity ? refuseUnlessActive(identity) : refusal("unknown");
  };
