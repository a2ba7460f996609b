import { AuthService } from "../../../gen/manager/v1/auth_pb.js";
import type { RateLimit } from "../../../gen/manager/v1/machine_user_pb.js";
import { type Call, implement } from "../../api/handlers.js";
import type { Authenticator } from "../../auth/authenticator.js";
import { asMachine, type Machine } from "../../auth/caller.js";
import { refusal, throwIfThrottled } from "../../auth/refusals.js";
import { formatLimit } from "../../core/duration.js";
import { ApiError, rateLimited } from "../../core/errors.js";
import type { UsageMeter } from "../usage/meter.js";
import { cacheTerms, renewProxyLease } from "./proxies.js";
import type { RateLimiter } from "./rate-limiter.js";
import { createReportBudget } from "./report-budget.js";
import { UNMET, unmetRequirement } from "./requirements.js";

interface Parts {
  auth: Authenticator;
  usage: UsageMeter;
  limiter: RateLimiter;
}

export function authService({ auth, usage, limiter }: Parts) {
  const isPlausible = createReportBudget();

  /** This is the last step of a check, so a check that fails for any other cause spends no permit. */
  async function applyLimit(machine: Machine, limit: RateLimit, call: Call): Promise<void> {
    const { headers, waitMs } = await limiter.spend(machine, limit);
    call.headers = headers;
    if (waitMs === undefined) return;
    call.refusal = refusal("limited", machine, formatLimit(limit));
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
      if (verdict.rateLimit) await applyLimit(verdict, verdict.rateLimit, call);
      return { valid: true, tenantId: verdict.tenantId, machineUserId: verdict.id };
    },

    checkMachineAuth(_request, { caller }) {
      const { id, tenantId } = asMachine(caller);
      return { authenticated: true, machineUserId: id, tenantId };
    },

    async getIdentity(request, call) {
      const machine = asMachine(call.caller);
      const { id, tenantId, username, scopes, rateLimit } = machine;
      call.alreadyCounted = request.alreadyCounted;
      const unmet = await unmetRequirement(call.db, machine, request);
      if (unmet) {
        call.refusal = unmet;
        throw new ApiError("FORBIDDEN", `${UNMET[unmet.cause]}`);
      }
      if (rateLimit && !request.alreadyCounted) await applyLimit(machine, rateLimit, call);
      const terms = request.forCache ? cacheTerms(auth, machine) : undefined;
      return { machineUserId: id, tenantId, username, scopes, cacheTerms: terms };
    },

    renewLease: ({ cursor }) => renewProxyLease(auth.lease, cursor),

    reportUses({ uses }) {
      let ignored = 0;
      for (const { receipt, count } of uses) {
        const user = auth.receipts.read(receipt);
        if (!user || !isPlausible(user.id, count)) {
          ignored++;
        } else if (count > 0) {
          auth.lastUse.note({ type: "machine_user", credentialId: user.credentialId, lastUsedAt: 0 });
          usage.count(user, "admitted", count);
        }
      }
      return { ignored };
    },
  });
}
