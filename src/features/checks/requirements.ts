import type { GetIdentityRequest } from "../../../gen/manager/v1/auth_pb.js";
import type { Machine } from "../../auth/caller.js";
import { type Cause, type Refusal, refusal } from "../../auth/refusals.js";
import { isUuid } from "../../core/ids.js";
import { nameKey } from "../../core/name-key.js";
import { isNameTaken } from "../../db/names.js";
import type { Db } from "../../db/tables.js";
/** What the caller is told of each requirement that it can fail. */
export const UNMET: Partial<Record<Cause, string>> = {
  wrong_tenant: "The machine user is in another tenant",
  wrong_audience: "The caller needs an OAuth token for the required audience",
  missing_scope: "The machine user lacks a required scope",
};

/** Whether another tenant's name differs from a caller's tenant's only in case. Looked up when it first matters. */
const tenantHasNamesake = new WeakMap<Machine, boolean>();

/**
 * Which requirement a machine user fails, if any. It must be in every tenant named, hold every scope, and have a
 * token for every audience.
 */
export async function unmetRequirement(
  db: Db,
  machine: Machine,
  request: GetIdentityRequest,
): Promise<Refusal | undefined> {
  const { tenantId, tenantName, scopes } = machine;
  for (const required of request.tenant) {
    // A UUID is only ever read as an id. Otherwise a tenant could pass for another by renaming itself.
    if (isUuid(required) ? required.toLowerCase() === tenantId : required === tenantName) continue;
    if (isUuid(required) || nameKey(required) !== nameKey(tenantName))
      return refusal("wrong_tenant", machine, required);
    // The name is spelt in another case. An earlier release may have stored a second tenant that it fits as well.
    if (!tenantHasNamesake.has(machine))
      tenantHasNamesake.set(machine, await isNameTaken(db, "tenants", { id: tenantId, name: tenantName }));
    if (tenantHasNamesake.get(machine)) return refusal("wrong_tenant", machine, required);
  }
  const audience = request.audience.find((each) => !machine.oauth?.audiences.includes(each));
  if (audience !== undefined) return refusal("wrong_audience", machine, audience);
  const missing = request.scope.filter((each) => !scopes.includes(each));
  return missing.length > 0 ? refusal("missing_scope", machine, missing.join(" ")) : undefined;
}
