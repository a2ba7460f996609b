import { BackendService, RegisterBackendResponseSchema } from "../../../gen/manager/v1/backend_pb.js";
import { changedFields } from "../../api/changed-fields.js";
import { implement } from "../../api/handlers.js";
import { asMachine } from "../../auth/caller.js";
import { DAY, fromNow, SECOND } from "../../core/duration.js";
import { generateSigningSecret, type Vault } from "../../core/vault.js";
import { equalsIfGiven, namedIfGiven } from "../../db/filters.js";
import { fetchPage } from "../../db/page.js";
import { fromRow } from "../../db/rows.js";
import { audit } from "../audit/record.js";
import { getTenant } from "../tenants/queries.js";
import { type AllowList, checkCallbackUrl } from "./address-guard.js";
import { storedCallbackToken, tokenAfter } from "./callback-token.js";
import { backendsOf, deleteBackend, getBackend, missing, toBackend, visibleTo } from "./queries.js";
import { deregister, register } from "./register.js";

export function backendService({ vault, allow }: { vault: Vault; allow: AllowList }) {
  return implement(BackendService, {
    async registerBackend(request, call) {
      const { name, callbackUrl, description } = request;
      checkCallbackUrl(allow, callbackUrl);
      const secret = vault.seal(generateSigningSecret());
      const details = {
        name,
        callbackUrl,
        description,
        secret,
        callbackToken: storedCallbackToken(vault, request.callbackToken),
      };
      const { backend, existed } = await call.db
        .transaction()
        .execute((trx) => register(trx, asMachine(call.caller), details));
      call.existed = existed;
      return fromRow(RegisterBackendResponseSchema, backend);
    },

    async listOwnBackends(request, { caller, db }) {
      const { rows, nextPageToken } = await fetchPage(
        backendsOf(db, caller).where(namedIfGiven(request.name)),
        request,
      );
      return { backends: rows.map(toBackend), nextPageToken };
    },

    async deleteOwnBackend({ id }, { caller, db }) {
      await db.transaction().execute((trx) => deregister(trx, asMachine(caller), id));
      return {};
    },

    async getSigningSecret({ id }, { caller, db }) {
      return { secret: vault.open((await getBackend(db, caller, id)).secret) };
    },

    rotateSigningSecret: ({ id, graceSeconds }, { caller, db }) =>
      db.transaction().execute(async (trx) => {
        const secret = generateSigningSecret();
        const resource = await trx
          .updateTable("backends")
          .set(({ ref }) => ({
            secret: vault.seal(secret),
            previousSecret: ref("secret"),
            previousSecretEndsAt: fromNow(graceSeconds === undefined ? DAY : graceSeconds * SECOND),
          }))
          .where("id", "=", id)
          .where(visibleTo(caller))
          .returningAll()
          .executeTakeFirstOrThrow(missing);
        await audit(trx, caller, { action: "backend.rotate_secret", resource });
        return { secret };
      }),

    async listBackends(request, { caller, db }) {
      await getTenant(db, caller, request.tenantId);
      const query = backendsOf(db, caller)
        .where("tenantId", "=", request.tenantId)
        .where(equalsIfGiven("machineUserId", request.machineUserId))
        .$if(request.failing, (all) => all.where("failingSince", "is not", null))
        .where(namedIfGiven(request.name));
      const { rows, nextPageToken } = await fetchPage(query, request);
      return { backends: rows.map(toBackend), nextPageToken };
    },

    async getBackend({ id }, { caller, db }) {
      return { backend: toBackend(await getBackend(db, caller, id)) };
    },

    async updateBackend(request, { caller, db }) {
      const { id, name, callbackUrl, description, enabled } = request;
      const fields = changedFields(request);
      if (fields.length === 0) return { backend: toBackend(await getBackend(db, caller, id)) };
      if (callbackUrl) checkCallbackUrl(allow, callbackUrl);
      const callbackToken = storedCallbackToken(vault, request.callbackToken);
      return db.transaction().execute(async (trx) => {
        const before = await backendsOf(trx, caller)
          .where("id", "=", id)
          .forNoKeyUpdate()
          .executeTakeFirstOrThrow(missing);
        const resource = await trx
          .updateTable("backends")
          .set({
            name,
            callbackUrl,
            description,
            callbackToken: tokenAfter(before, { callbackUrl, callbackToken }),
          })
          .$if(enabled !== undefined, (update) => update.set({ disabledReason: enabled ? null : "operator" }))
          .where("id", "=", id)
          .where(visibleTo(caller))
          .returningAll()
          .executeTakeFirstOrThrow(missing);
        await audit(trx, caller, { action: "backend.update", resource, fields });
        return { backend: toBackend(resource) };
      });
    },

    async deleteBackend({ id }, { caller, db }) {
      await db.transaction().execute((trx) => deleteBackend(trx, caller, id));
      return {};
    },
  });
}
