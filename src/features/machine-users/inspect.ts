import { PersonalAccessTokenSchema } from "../../../gen/manager/v1/access_token_pb.js";
import { asOperator, type Caller, inReach } from "../../auth/caller.js";
import { causeOfUnknown, ENDED, hashToken } from "../../auth/tokens.js";
import { fromRow } from "../../db/rows.js";
import type { Db } from "../../db/tables.js";
import { toCredential } from "./credentials.js";
import { machineUsersOf, toMachineUser } from "./queries.js";

const hasPassed = (time: Date | null) => time !== null && !(+time > Date.now());

/** What the caller may know of a token. One that is out of its reach is like one that never existed. */
export async function inspectToken(db: Db, caller: Caller, pasted: string) {
  const token = pasted.trim().replace(/^(authorization:\s*)?bearer\s+/i, "");
  const hash = hashToken(token);
  const row = await db
    .selectFrom("credentials")
    .selectAll()
    .where("tokenHash", "in", [hash, ENDED + hash])
    .executeTakeFirst();
  const user =
    row && (await machineUsersOf(db, caller).where("id", "=", row.machineUserId).executeTakeFirst());
  if (row && user) {
    const hasExpired = row.tokenHash !== hash || hasPassed(row.expiresAt) || hasPassed(user.expiresAt);
    const status = !user.enabled ? "disabled" : hasExpired ? "expired" : "active";
    return { status, machineUser: toMachineUser(user), credential: toCredential(row, user) };
  }

  const operator =
    asOperator(caller).role === "admin" &&
    (await db
      .selectFrom("accessTokens")
      .selectAll()
      .where("tokenHash", "=", hash)
      .where(inReach(caller))
      .executeTakeFirst());
  if (!operator) return { status: causeOfUnknown(token) };
  return {
    status: hasPassed(operator.expiresAt) ? "expired" : "active",
    personalAccessToken: fromRow(PersonalAccessTokenSchema, operator),
  };
}
