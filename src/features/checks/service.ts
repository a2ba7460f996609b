import { AuthService } from "../../../gen/manager/v1/auth_pb.js";
import { implement } from "../../api/handlers.js";
import type { Authenticator } from "../../auth/authenticator.js";
import { asMachine } from "../../auth/caller.js";
import { ApiError } from "../../core/errors.js";
import { isUuid } from "../../core/text.js";

export const authService = ({ auth }: { auth: Authenticator }) =>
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

    getIdentity(request, { caller }) {
      const { id, tenantId, tenantName, username, scopes } = asMachine(caller);
      // A UUID is only ever an id, or a tenant could pass for another by renaming itself.
      const isOwn = (tenant: string) =>
        tenant.toLowerCase() === (isUuid(tenant) ? tenantId : tenantName.toLowerCase());
      if (!request.tenant.every(isOwn))
        throw new ApiError("FORBIDDEN", "The machine user is in another tenant");
      if (!request.scope.every((scope) => scopes.includes(scope))) {
        throw new ApiError("FORBIDDEN", "The machine user lacks a required scope");
      }
      return { machineUserId: id, tenantId, username, scopes };
    },
  });
