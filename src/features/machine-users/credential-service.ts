import { timestampFromDate } from "@bufbuild/protobuf/wkt";
import { CredentialService } from "../../../gen/manager/v1/credential_pb.js";
import { implement } from "../../api/handlers.js";
import type { Authenticator } from "../../auth/authenticator.js";
import { inReach } from "../../auth/caller.js";
import { SECOND } from "../../core/duration.js";
import { notFound } from "../../core/errors.js";
import { expiryOf } from "../../core/timestamp.js";
import { fetchPage } from "../../db/page.js";
import type { Store } from "../../db/store.js";
import { audit } from "../audit/record.js";
import { endTokens, insertCredential, toCredential } from "./credentials.js";
import { getMachineUser, lockMachineUser } from "./queries.js";
import { newToken, readSecret } from "./secrets.js";

export const credentialService = ({ store: { db }, auth }: { store: Store; auth: Authenticator }) =>
  implement(CredentialService, {
    async createCredential(request, { caller }) {
      const { machineUserId, name, expiresAt } = request;
      const user = await getMachineUser(db, caller, machineUserId);
      const details = { name, expiresAt: expiryOf(expiresAt) };
      const secret = await readSecret(request, auth.bcrypt);
      return db.transaction().execute(async (trx) => {
        const credential = await insertCredential(trx, user.id, secret, details);
        await audit(trx, caller, { action: "credential.create", resource: { ...user, id: credential.id } });
        return { credential: toCredential(credential), ...secret.shown };
      });
    },

    async listCredentials(request, { caller }) {
      const { id } = await getMachineUser(db, caller, request.machineUserId);
      const query = db.selectFrom("credentials").selectAll().where("machineUserId", "=", id);
      const { rows, nextPageToken } = await fetchPage(query, request);
      return { credentials: rows.map(toCredential), nextPageToken };
    },

    deleteCredential: ({ id }, { caller }) =>
      auth.lease.revoking(async (trx, revoke) => {
        const resource = await trx
          .deleteFrom("credentials as c")
          .using("machineUsers as u")
          .whereRef("u.id", "=", "c.machineUserId")
          .where("c.id", "=", id)
          .where(inReach(caller, "u.tenantId"))
          .returning(["c.id", "u.tenantId", "u.name", "u.username"])
          .executeTakeFirstOrThrow(() => notFound("Credential"));
        await audit(trx, caller, { action: "credential.delete", resource });
        revoke(id);
        return {};
      }),

    rotateMachineUserToken: ({ machineUserId, graceSeconds, expiresAt }, { caller }) =>
      auth.lease.revoking(async (trx, revoke) => {
        const user = await lockMachineUser(trx, caller, machineUserId);
        const graceEnd = await endTokens(trx, user.id, graceSeconds * SECOND);
        const secret = newToken();
        const credential = await insertCredential(trx, user.id, secret, { expiresAt: expiryOf(expiresAt) });
        await audit(trx, caller, { action: "machine_user.rotate", resource: user });
        revoke(user.id);
        return {
          credential: toCredential(credential),
          generatedToken: secret.shown.generatedToken,
          graceEndsAt: timestampFromDate(graceEnd),
        };
      }),
  });
