import { timestampFromDate } from "@bufbuild/protobuf/wkt";
import { CredentialService } from "../../../gen/manager/v1/credential_pb.js";
import { implement } from "../../api/handlers.js";
import type { Authenticator } from "../../auth/authenticator.js";
import { requireTenantAccess } from "../../auth/caller.js";
import { readOAuthToken } from "../../auth/oauth/jwt.js";
import { SECOND } from "../../core/duration.js";
import { notFound } from "../../core/errors.js";
import { expiryOf } from "../../core/timestamp.js";
import { fetchPage } from "../../db/page.js";
import { deleteAccessToken } from "../access-tokens/queries.js";
import { audit } from "../audit/record.js";
import { credentialsOf, deleteCredential, endTokens, insertCredential, toCredential } from "./credentials.js";
import { findCredentials } from "./find-credentials.js";
import { bareToken, findToken, inspectToken } from "./inspect.js";
import { getMachineUser, lockMachineUser } from "./queries.js";
import { reportLeak } from "./report-leak.js";
import { newToken, readSecret } from "./secrets.js";

/** An OAuth token stands for the credential that obtained it. */
const claimsOf = async ({ signingKeys }: Authenticator, pasted: string) =>
  signingKeys && (await readOAuthToken(signingKeys, bareToken(pasted)))?.claims;

export const credentialService = ({ auth }: { auth: Authenticator }) =>
  implement(CredentialService, {
    async createCredential(request, { caller, db }) {
      const { machineUserId, name, expiresAt } = request;
      const user = await getMachineUser(db, caller, machineUserId);
      const details = { name, expiresAt: expiryOf(expiresAt), createdBy: caller?.id };
      const secret = await readSecret(request, caller, auth.bcrypt);
      return auth.lease.revoking(db, async (trx, revoke) => {
        await lockMachineUser(trx, caller, user.id);
        const credential = await insertCredential(trx, revoke, user.id, secret, details);
        await audit(trx, caller, {
          action: "credential.create",
          resource: { ...user, id: credential.id },
          credential,
        });
        return { credential: toCredential(credential, user), ...secret.shown };
      });
    },

    async listCredentials(request, { caller, db }) {
      const user = await getMachineUser(db, caller, request.machineUserId);
      const query = credentialsOf(db, user.id, request.includeRevoked);
      const { rows, nextPageToken } = await fetchPage(query, request);
      return { credentials: rows.map((row) => toCredential(row, user)), nextPageToken };
    },

    findCredentials(request, { caller, db }) {
      requireTenantAccess(caller, request.tenantId);
      return findCredentials(db, caller, request);
    },

    async inspectToken({ token }, { caller, db }) {
      const claims = await claimsOf(auth, token);
      const found = await inspectToken(db, caller, { id: claims?.credential_id, token });
      return found.status === "active" && claims && claims.exp * SECOND <= Date.now()
        ? { ...found, status: "expired" }
        : found;
    },

    revokeToken: ({ token }, { caller, db }) =>
      auth.lease.revoking(db, async (trx, revoke) => {
        const found = await findToken(trx, caller, { token });
        if (!found || found.revocation) throw notFound("Token");
        const { machineUser, credential, personalAccessToken } = found;
        if (credential) await deleteCredential(trx, revoke, caller, credential.id);
        if (personalAccessToken) await deleteAccessToken(trx, revoke, caller, personalAccessToken.id);
        return { machineUser, credential, personalAccessToken };
      }),

    async reportLeak(request, { caller, bulk }) {
      const claims = request.id ? undefined : await claimsOf(auth, request.token);
      const leaked = claims ? { id: claims.credential_id, token: "" } : request;
      if (request.dryRun) return reportLeak(bulk, caller, leaked);
      return auth.lease.revoking(bulk, (trx, revoke) => reportLeak(trx, caller, leaked, revoke));
    },

    async deleteCredential({ id }, { caller, db }) {
      await auth.lease.revoking(db, (trx, revoke) => deleteCredential(trx, revoke, caller, id));
      return {};
    },

    rotateMachineUserToken: ({ machineUserId, graceSeconds, expiresAt }, { caller, db }) =>
      auth.lease.revoking(db, async (trx, revoke) => {
        const user = await lockMachineUser(trx, caller, machineUserId);
        const graceEnd = await endTokens(trx, user.id, graceSeconds * SECOND);
        const secret = newToken();
        const credential = await insertCredential(trx, revoke, user.id, secret, {
          expiresAt: expiryOf(expiresAt),
          createdBy: caller?.id,
        });
        await audit(trx, caller, { action: "machine_user.rotate", resource: user, credential });
        revoke(user.id);
        return {
          credential: toCredential(credential, user),
          generatedToken: secret.shown.generatedToken,
          graceEndsAt: timestampFromDate(graceEnd),
        };
      }),
  });
