import { AuthService } from "../../../gen/manager/v1/auth_pb.js";
import { type Call, implement } from "../../api/handlers.js";
import type { Authenticator } from "../../auth/authenticator.js";
import { asMachine, type Machine } from "../../auth/caller.js";
import { refusal, throwIfThrottled } from "../../auth/refusals.js";
import { ApiError, rateLimited } from "../../core/errors.js";
import type { Store } from "../../db/store.js";
import type { UsageMeter } from "../usage/meter.js";
import { cacheTerms, renewProxyLease } from "./proxies.js";
import { createRateLimiter } from "./rate-limiter.js";
import { UNMET, unmetRequirement } from "./requirements.js";

export function authService({
  store: { db },
  auth,
  usage,
}: {
  store: Store;
  auth: Authenticator;
  usage: UsageMeter;
}) {
  const spendPermit = createRateLimiter(db, auth.lease);

  /** The last step of a check, so that one which fails for any other cause spends nothing. */
  async function applyLimit(machine: Machine, call: Call): Promise<void> {
    if (!machine.rateLimit) return;
    const { headers, waitMs } = await spendPermit(machine.id, machine.rateLimit);
    call.headers = headers;
    if (waitMs === undefined) return;
    call.refusal = refusal("limited", machine);
    throw rateLimited("Rate limit exceeded", waitMs, headers);
  }

  return implement(AuthService, {
    async validateMachineUser({ username, token }, call) {
      const verdict = await auth.verify({ username, secret: token });
      if (verdict.type !== "machine_user") {
        call.refusal = verdict.type === "refusal" ? verdict : refusal("wrong_role", verdict);
        throwIfThrottled(call.refusal);
        return { valid: false, error: "Invalid credentials" };
      }
      call.caller = verdict;
      if (verdict.rateLimit) await applyLimit(verdict, call);
      return { valid: true, tenantId: verdict.tenantId, machineUserId: verdict.id };
    },

    checkMachineAuth(_request, { caller }) {
      const { id, tenantId } = asMachine(caller);
      return { authenticated: true, machineUserId: id, tenantId };
    },

    async getIdentity(request, call) {
      const machine = asMachine(call.caller);
      const { id, tenantId, username, scopes } = machine;
      const unmet = await unmetRequirement(db, machine, request);
      if (unmet) {
        call.refusal = refusal(unmet, machine);
        throw new ApiError("FORBIDDEN", UNMET[unmet]);
      }
      if (machine.rateLimit) await applyLimit(machine, call);
      const terms = request.forCache ? cacheTerms(auth.lease, auth.receipts, machine) : undefined;
      return { machineUserId: id, tenantId, username, scopes, cacheTerms: terms };
    },

    renewLease: ({ cursor }) => renewProxyLease(auth.lease, cursor),

    reportUses({ uses }) {
      let ignored = 0;
      for (const { receipt, count } of uses) {
        const user = auth.receipts.read(receipt);
        if (!user) ignored++;
        if (!user || count === 0) continue;
        auth.lastUse.noteReported(user.credentialId);
        usage.count(user, "admitted", count);
      }
      return { ignored };
    },
  });
}
