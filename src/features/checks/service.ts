import type { MessageInitShape } from "@bufbuild/protobuf";
import { AuthService, type CacheTermsSchema } from "../../../gen/manager/v1/auth_pb.js";
import { type Call, implement } from "../../api/handlers.js";
import type { Authenticator } from "../../auth/authenticator.js";
import { asMachine, type Machine } from "../../auth/caller.js";
import type { ReceiptSubject } from "../../auth/receipts.js";
import { type Refusal, refusal, throwIfThrottled } from "../../auth/refusals.js";
import { ApiError } from "../../core/errors.js";
import type { UsageMeter } from "../usage/meter.js";
import { applyLimit } from "./apply-limit.js";
import { cacheTerms, catchUp, renewProxyLease } from "./proxies.js";
import type { RateLimiter } from "./rate-limiter.js";
import { createReportBudget } from "./report-budget.js";
import { UNMET, unmetRequirement } from "./requirements.js";

interface Parts {
  auth: Authenticator;
  usage: UsageMeter;
  limiter: RateLimiter;
  /** Told of the requests that a proxy has refused by itself, over their rate limit. */
  onLimitedByProxy(owner: ReceiptSubject, count: number): void;
}

function refuseUnmet(call: Call, unmet: Refusal | undefined): void {
  if (!unmet) return;
  call.refusal = unmet;
  throw new ApiError("FORBIDDEN", `${UNMET[unmet.cause]}`);
}

const identityOf = (
  { id, tenantId, username, scopes, metadata, oauth }: Machine,
  terms?: MessageInitShape<typeof CacheTermsSchema>,
) => ({
  machineUserId: id,
  tenantId,
  username,
  scopes,
  metadata,
  audience: oauth?.audiences,
  cacheTerms: terms,
});

export function authService({ auth, usage, limiter, onLimitedByProxy }: Parts) {
  const isPlausible = createReportBudget();

  return implement(AuthService, {
    async validateMachineUser({ username, token }, call) {
      const verdict = await auth.verify({ username, secret: token });
      if (verdict.type !== "machine_user") {
        call.refusal = verdict.type === "refusal" ? verdict : refusal("wrong_role", verdict);
        throwIfThrottled(call.refusal);
        return { valid: false, error: "Invalid credentials" };
      }
      call.caller = verdict;
      if (verdict.rateLimit) await applyLimit(limiter, verdict, verdict.rateLimit, call);
      return { valid: true, tenantId: verdict.tenantId, machineUserId: verdict.id };
    },

    checkMachineAuth(_request, { caller }) {
      const { id, tenantId } = asMachine(caller);
      return { authenticated: true, machineUserId: id, tenantId };
    },

    async getIdentity(request, call) {
      const machine = asMachine(call.caller);
      const { rateLimit } = machine;
      call.alreadyCounted = request.alreadyCounted;
      refuseUnmet(call, await unmetRequirement(call.db, machine, request));
      if (rateLimit && !request.alreadyCounted) await applyLimit(limiter, machine, rateLimit, call);
      // A client that does not ask for permits would cache a limited caller without its limit.
      return identityOf(machine, request.forCache && !rateLimit ? cacheTerms(auth, machine) : undefined);
    },

    async takePermits({ needed, spare, cursor, requirements }, call) {
      const machine = asMachine(call.caller);
      call.alreadyCounted = true;
      if (requirements) refuseUnmet(call, await unmetRequirement(call.db, machine, requirements));
      if (!machine.rateLimit) throw new ApiError("FAILED_PRECONDITION", "The machine user has no rate limit");
      const mayKeep = await catchUp(auth.lease, cursor);
      const { reset, validMs, waitMs, ...counts } = await limiter.take(machine, machine.rateLimit, {
        needed,
        spare: mayKeep ? spare : 0,
      });
      return {
        ...counts,
        identity: identityOf(machine, mayKeep ? cacheTerms(auth, machine) : undefined),
        resetsAt: BigInt(reset),
        validMs: BigInt(Math.max(0, Math.floor(validMs))),
        waitMs: BigInt(Math.max(0, Math.ceil(waitMs))),
      };
    },

    renewLease: ({ cursor }) => renewProxyLease(auth.lease, cursor),

    reportUses({ uses }) {
      let ignored = 0;
      for (const { receipt, count, limited } of uses) {
        const user = auth.receipts.read(receipt);
        if (!user || !isPlausible(user.id, count + limited)) {
          ignored++;
        } else if (count + limited > 0) {
          auth.lastUse.note({ type: "machine_user", credentialId: user.credentialId, lastUsedAt: 0 });
          usage.count(user, "admitted", count);
          if (limited > 0) onLimitedByProxy(user, limited);
        }
      }
      return { ignored };
    },
  });
}
