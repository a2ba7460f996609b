import { AuditEventSchema, AuditService } from "../../../gen/manager/v1/audit_pb.js";
import { implement } from "../../api/handlers.js";
import { requireTenantAccess, tenantFilter } from "../../auth/caller.js";
import { during, equalsIfGiven } from "../../db/filters.js";
import { fetchPage } from "../../db/page.js";
import { fromRow } from "../../db/rows.js";

const FILTERS = [
  "tenantId",
  "actorId",
  "actorName",
  "resourceId",
  "resourceName",
  "resourceType",
  "action",
] as const;

export const auditService = () =>
  implement(AuditService, {
    async listAuditEvents(request, { caller, db }) {
      requireTenantAccess(caller, request.tenantId);
      let query = db.selectFrom("auditEvents").selectAll().where(tenantFilter(caller));
      for (const column of FILTERS) query = query.where(equalsIfGiven(column, request[column]));
      const { rows, nextPageToken } = await fetchPage(
        query.where(during("createdAt", request)),
        request,
        "desc",
      );
      return { auditEvents: rows.map((row) => fromRow(AuditEventSchema, row)), nextPageToken };
    },
  });
