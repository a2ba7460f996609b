import type { GetIdentityRequest } from "../../../gen/manager/v1/auth_pb.js";
import type { Machine } from "../../auth/caller.js";
import type { Awaitable } from "../../core/awaitable.js";
import { isUuid } from "../../core/ids.js";
import { nameKey } from "../../core/name-key.js";
import { hasNamesake } from "../../db/names.js";
import type { Db } from "../../db/tables.js";

/** Which requirement a machine user fails, if any. It must be in every tenant named, and hold every scope. */
export function unmetRequirement(
  db: Db,
  machine: Machine,
  request: GetIdentityRequest,
): Awaitable<keyof typeof UNMET | undefined> {
  const { tenantId, tenantName, scopes } = machine;
  for (const required of request.tenant) {
    // A UUID is only ever an id, or a tenant could pass for another by renaming itself.
    if (isUuid(required) ? required.toLowerCase() === tenantId : required === tenantName) continue;
    if (isUuid(required) || nameKey(required) !== nameKey(tenantName)) return "wrong_tenant";
    // Another spelling will do, unless an earlier release stored a look-alike that it would fit as well.
    if (machine.tenantHasNamesake) return "wrong_tenant";
    if (machine.tenantHasNamesake === false) continue;
    return hasNamesake(db, "tenants", { id: tenantId, name: tenantName }).then((has) => {
      machine.tenantHasNamesake = has;
      return unmetRequirement(db, machine, request);
    });
  }
  return request.scope.every((each) => scopes.includes(each)) ? undefined : "missing_scope";
}

export const UNMET = {
  wrong_tenant: "The machine user is in another tenant",
  missing_scope: "The machine user lacks a required scope",
};
