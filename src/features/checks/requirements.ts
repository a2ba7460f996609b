import type { GetIdentityRequest } from "../../../gen/manager/v1/auth_pb.js";
import type { Machine } from "../../auth/caller.js";
import { nameKey } from "../../core/name-key.js";
import { isUuid } from "../../core/text.js";
import { hasNamesake } from "../../db/names.js";
import type { Db } from "../../db/tables.js";

/** Which requirement a machine user fails, if any. It must be in every tenant named, and hold every scope. */
export async function unmetRequirement(db: Db, machine: Machine, { tenant, scope }: GetIdentityRequest) {
  const { tenantId, tenantName, scopes } = machine;
  for (const required of tenant) {
    // A UUID is only ever an id, or a tenant could pass for another by renaming itself.
    if (isUuid(required) ? required.toLowerCase() === tenantId : required === tenantName) continue;
    if (isUuid(required) || nameKey(required) !== nameKey(tenantName)) return "wrong_tenant";
    // Another spelling will do, unless an earlier release stored a look-alike that it would fit as well.
    machine.tenantHasNamesake ??= await hasNamesake(db, "tenants", { id: tenantId, name: tenantName });
    if (machine.tenantHasNamesake) return "wrong_tenant";
  }
  return scope.every((each) => scopes.includes(each)) ? undefined : "missing_scope";
}

export const UNMET = {
  wrong_tenant: "The machine user is in another tenant",
  missing_scope: "The machine user lacks a required scope",
};
