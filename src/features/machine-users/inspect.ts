import { PersonalAccessTokenSchema } from "../../../gen/manager/v1/access_token_pb.js";
import { asOperator, type Caller, tenantFilter } from "../../auth/caller.js";
import { credentialExpiryMs, expiryMs, statusOf } from "../../auth/status.js";
import { causeOfUnknown, hashToken, storedForms } from "../../auth/tokens.js";
import { fromRow } from "../../db/rows.js";
import type { Db } from "../../db/tables.js";
import { toCredential } from "./credentials.js";
import { machineUsersOf, toMachineUser } from "./queries.js";

/** What the caller may know of a token. One in another tenant looks like one that never existed. */
export async function inspectToken(db: Db, caller: Caller, pasted: string) {
  const token = pasted.trim().replace(/^(authorization:\s*)?bearer\s+/i, "");
  const hash = hashToken(token);
  const row = await db
    .selectFrom("credentials")
    .selectAll()
    .where("tokenHash", "in", storedForms([hash]))
    .executeTakeFirst();
  const user =
    row && (await machineUsersOf(db, caller).where("id", "=", row.machineUserId).executeTakeFirst());
  if (row && user) {
    const status = statusOf({ enabled: user.enabled, expiresAt: credentialExpiryMs(row, user.expiresAt) });
    return { status, machineUser: toMachineUser(user), credential: toCredential(row, user) };
  }

  const operator =
    asOperator(caller).role === "admin" &&
    (await db
      .selectFrom("accessTokens")
      .selectAll()
      .where("tokenHash", "=", hash)
      .where(tenantFilter(caller))
      .executeTakeFirst());
  if (!operator) return { status: causeOfUnknown(token) };
  return {
    status: statusOf({ enabled: true, expiresAt: expiryMs(operator.expiresAt) }),
    personalAccessToken: fromRow(PersonalAccessTokenSchema, operator),
  };
}
