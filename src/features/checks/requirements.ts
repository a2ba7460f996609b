import type { GetIdentityRequest } from "../../../gen/manager/v1/auth_pb.js";
import type { Machine } from "../../auth/caller.js";
import { ApiError } from "../../core/errors.js";
import { nameKey } from "../../core/name-key.js";
import { isUuid } from "../../core/text.js";
import { hasNamesake } from "../../db/names.js";
import type { Db } from "../../db/tables.js";

/** Throws FORBIDDEN unless a machine user is in every tenant named, and holds every scope. */
export async function checkRequirements(db: Db, machine: Machine, { tenant, scope }: GetIdentityRequest) {
  const { tenantId, tenantName, scopes } = machine;
  for (const required of tenant) {
    // A UUID is only ever an id, or a tenant could pass for another by renaming itself.
    if (isUuid(required) ? required.toLowerCase() === tenantId : required === tenantName) continue;
    if (isUuid(required) || nameKey(required) !== nameKey(tenantName)) throw inAnotherTenant();
    // Another spelling will do, unless an earlier release stored a look-alike that it would fit as well.
    machine.tenantHasNamesake ??= await hasNamesake(db, "tenants", { id: tenantId, name: tenantName });
    if (machine.tenantHasNamesake) throw inAnotherTenant();
  }
  if (!scope.every((each) => scopes.includes(each)))
    throw new ApiError("FORBIDDEN", "The machine user lacks a required scope");
}

const inAnotherTenant = () => new ApiError("FORBIDDEN", "The machine user is in another tenant");
