import { AuthService } from "../../../gen/manager/v1/auth_pb.js";
import { implement } from "../../api/handlers.js";
import type { Authenticator } from "../../auth/authenticator.js";
import { asMachine } from "../../auth/caller.js";

import type { Store } from "../../db/store.js";
import { cacheTerms, renewProxyLease } from "./proxies.js";
import { checkRequirements } from "./requirements.js";

export const authService = ({ store: { db }, auth }: { store: Store; auth: Authenticator }) =>
  implement(AuthService, {
    async validateMachineUser({ username, token }) {
      const identity = await auth.verify({ username, secret: token });
      return identity?.type === "machine_user"
        ? { valid: true, tenantId: identity.tenantId, machineUserId: identity.id }
        : { valid: false, error: "Invalid credentials" };
    },

    checkMachineAuth(_request, { caller }) {
      const { id, tenantId } = asMachine(caller);
      return { authenticated: true, machineUserId: id, tenantId };
    },

    async getIdentity(request, { caller }) {
      const machine = asMachine(caller);
      const { id, tenantId, username, scopes } = machine;
      await checkRequirements(db, machine, request);
      const terms = request.forCache ? cacheTerms(auth.lease, auth.receipts, machine) : undefined;
      return { machineUserId: id, tenantId, username, scopes, cacheTerms: terms };
    },

    renewLease: ({ cursor }) => renewProxyLease(auth.lease, cursor),

    reportUses({ uses }) {
      let ignored = 0;
      for (const { receipt, count } of uses) {
        const user = auth.receipts.read(receipt);
        if (!user) ignored++;
        else if (count > 0) auth.lastUse.noteReported(user.credentialId);
      }
      return { ignored };
    },
  });
