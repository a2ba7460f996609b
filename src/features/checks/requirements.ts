import type { GetIdentityRequest } from "../../../gen/manager/v1/auth_pb.js";
import type { Machine } from "../../auth/caller.js";
import { isUuid } from "../../core/ids.js";
import { nameKey } from "../../core/name-key.js";
import { isNameTaken } from "../../db/names.js";
import type { Db } from "../../db/tables.js";
/** The message for each requirement that a caller can fail. */
export const UNMET = {
  wrong_tenant: "The machine user is in another tenant",
  missing_scope: "The machine user lacks a required scope",
};

/** Whether another tenant's name differs from a caller's tenant's only in case. Looked up when it first matters. */
const tenantHasNamesake = new WeakMap<Machine, boolean>();

/** Which requirement a machine user fails, if any. It must be in every tenant named, and hold every scope. */
export async function unmetRequirement(
  db: Db,
  machine: Machine,
  request: GetIdentityRequest,
): Promise<keyof typeof UNMET | undefined> {
  const { tenantId, tenantName, scopes } = machine;
  for (const required of request.tenant) {
    // A UUID is only ever read as an id. Otherwise a tenant could pass for another by renaming itself.
    if (isUuid(required) ? required.toLowerCase() === tenantId : required === tenantName) continue;
    if (isUuid(required) || nameKey(required) !== nameKey(tenantName)) return "wrong_tenant";
    // The name is spelt in another case. An earlier release may have stored a second tenant that it fits as well.
    if (!tenantHasNamesake.has(machine))
      tenantHasNamesake.set(machine, await isNameTaken(db, "tenants", { id: tenantId, name: tenantName }));
    if (tenantHasNamesake.get(machine)) return "wrong_tenant";
  }
  return request.scope.every((each) => scopes.includes(each)) ? undefined : "missing_scope";
}
