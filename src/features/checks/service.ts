import { AuthService } from "../../../gen/manager/v1/auth_pb.js";
import { type Call, implement } from "../../api/handlers.js";
import type { Authenticator } from "../../auth/authenticator.js";
import { asMachine, type Identity, type Machine } from "../../auth/caller.js";
import { type Refusal, refusal, throwIfThrottled } from "../../auth/refusals.js";
import { type Awaitable, andThen } from "../../core/awaitable.js";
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
  function applyLimit(machine: Machine, call: Call): Awaitable<void> {
    if (!machine.rateLimit) return;
    return andThen(spendPermit(machine.id, machine.rateLimit), ({ headers, waitMs }) => {
      call.headers = headers;
      if (waitMs === undefined) return;
      call.refusal = refusal("limited", machine);
      throw rateLimited("Rate limit exceeded", waitMs, headers);
    });
  }

  function validated(
    verdict: Identity | Refusal,
    call: Call,
  ): Awaitable<{ valid: boolean; tenantId?: string; machineUserId?: string; error?: string }> {
    if (verdict.type !== "machine_user") {
      call.refusal = verdict.type === "refusal" ? verdict : refusal("wrong_role", verdict);
      throwIfThrottled(call.refusal);
      return { valid: false, error: "Invalid credentials" };
    }
    call.caller = verdict;
    return andThen(applyLimit(verdict, call), () => ({
      valid: true,
      tenantId: verdict.tenantId,
      machineUserId: verdict.id,
    }));
  }

  return implement(AuthService, {
    validateMachineUser: ({ username, token }, call) =>
      andThen(auth.verify({ username, secret: token }), (verdict) => validated(verdict, call)),

    checkMachineAuth(_request, { caller }) {
      const { id, tenantId } = asMachine(caller);
      return { authenticated: true, machineUserId: id, tenantId };
    },

    getIdentity(request, call) {
      const machine = asMachine(call.caller);
      call.alreadyCounted = request.alreadyCounted;
      const { id, tenantId, username, scopes } = machine;
      const admitted = andThen(unmetRequirement(db, machine, request), (unmet) => {
        if (!unmet) return request.alreadyCounted ? undefined : applyLimit(machine, call);
        call.refusal = refusal(unmet, machine);
        throw new ApiError("FORBIDDEN", UNMET[unmet]);
      });
      return andThen(admitted, () => {
        const terms = request.forCache ? cacheTerms(auth.lease, auth.receipts, machine) : undefined;
        return { machineUserId: id, tenantId, username, scopes, cacheTerms: terms };
      });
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
