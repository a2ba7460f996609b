import { v7 as uuid } from "uuid";
import { MachineUserSchema, MachineUserService } from "../../../gen/manager/v1/machine_user_pb.js";
import { changedFields } from "../../api/changed-fields.js";
import { implement } from "../../api/handlers.js";
import type { Authenticator } from "../../auth/authenticator.js";
import { storedUsername, usernameKey } from "../../auth/username.js";
import { invalid } from "../../core/errors.js";
import { expiryOf } from "../../core/timestamp.js";
import { equalsIfGiven, namedIfGiven } from "../../db/filters.js";
import { fetchPage } from "../../db/page.js";
import { fromRow } from "../../db/rows.js";
import type { Store } from "../../db/store.js";
import { audit } from "../audit/record.js";
import { getTenant } from "../tenants/queries.js";
import { checkPasswords, insertCredential } from "./credentials.js";
import { parseHtpasswd } from "./htpasswd.js";
import { importEntries } from "./import.js";
import { getMachineUser, lockMachineUser, machineUsersOf } from "./queries.js";
import { readSecret } from "./secrets.js";

export const machineUserService = ({ store: { db, bulk }, auth }: { store: Store; auth: Authenticator }) =>
  implement(MachineUserService, {
    async createMachineUser(request, { caller }) {
      const { tenantId, name, enabled } = request;
      await getTenant(db, caller, tenantId);
      const user = {
        id: uuid(),
        tenantId,
        name,
        ...storedUsername(request.username),
        enabled,
        scopes: checkScopes(request.scopes),
        expiresAt: expiryOf(request.expiresAt),
      };
      const secret = await readSecret(request, auth.bcrypt);
      return db.transaction().execute(async (trx) => {
        const row = await trx
          .insertInto("machineUsers")
          .values(user)
          .returningAll()
          .executeTakeFirstOrThrow();
        const { tokenPrefix } = await insertCredential(trx, user.id, secret);
        await audit(trx, caller, { action: "machine_user.create", resource: user });
        return {
          machineUser: fromRow(MachineUserSchema, { ...row, tokenPrefix }),
          ...secret.shown,
        };
      });
    },

    async importMachineUsers({ tenantId, htpasswd }, { caller }) {
      await getTenant(db, caller, tenantId);
      const entries = parseHtpasswd(htpasswd);
      await bulk.transaction().execute((trx) => importEntries(trx, caller, tenantId, entries));
      return { imported: entries.length };
    },

    async listMachineUsers(request, { caller }) {
      await getTenant(db, caller, request.tenantId);
      const query = machineUsersOf(db, caller)
        .where("tenantId", "=", request.tenantId)
        .where(namedIfGiven(request.name))
        .where(equalsIfGiven("usernameKey", usernameKey(request.username)));
      const { rows, nextPageToken } = await fetchPage(query, request);
      return { machineUsers: rows.map((row) => fromRow(MachineUserSchema, row)), nextPageToken };
    },

    async getMachineUser({ id }, { caller }) {
      return { machineUser: fromRow(MachineUserSchema, await getMachineUser(db, caller, id)) };
    },

    updateMachineUser: (request, { caller }) =>
      auth.lease.revoking(async (trx, revoke) => {
        const { id, name, username, enabled } = request;
        const fields = changedFields(request);
        const before = await lockMachineUser(trx, caller, id);
        if (fields.length === 0) return { machineUser: fromRow(MachineUserSchema, before) };

        const user = await trx
          .updateTable("machineUsers")
          .set({
            name,
            ...(username && storedUsername(username)),
            enabled,
            scopes: fields.includes("scopes") ? checkScopes(request.scopes) : undefined,
            expiresAt: fields.includes("expiresAt") ? expiryOf(request.expiresAt) : undefined,
          })
          .where("id", "=", id)
          .returningAll()
          .executeTakeFirstOrThrow();
        if (username) await checkPasswords(trx, id);
        await audit(trx, caller, { action: "machine_user.update", resource: user, fields });
        if (fields.some((field) => field !== "name")) revoke(id);
        return { machineUser: fromRow(MachineUserSchema, { ...before, ...user }) };
      }),

    deleteMachineUser: ({ id }, { caller }) =>
      auth.lease.revoking(async (trx, revoke) => {
        const resource = await lockMachineUser(trx, caller, id);
        await trx.deleteFrom("machineUsers").where("id", "=", id).execute();
        await audit(trx, caller, { action: "machine_user.delete", resource });
        revoke(id);
        return {};
      }),
  });

/** OAuth's alphabet for scopes, less the comma, so that a list of them is never ambiguous. */
function checkScopes(scopes: string[]): string[] {
  if (scopes.every((scope) => /^[!-~]+$/.test(scope) && !/[",\\]/.test(scope))) return [...new Set(scopes)];
  throw invalid("scopes must be printable ASCII, without spaces, commas, quotes or backslashes");
}
