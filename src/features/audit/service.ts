import { timestampDate } from "@bufbuild/protobuf/wkt";
import { AuditEventSchema, AuditService } from "../../../gen/manager/v1/audit_pb.js";
import { implement } from "../../api/handlers.js";
import { inReach } from "../../auth/caller.js";
import { equalsIfGiven } from "../../db/filters.js";
import { fetchPage } from "../../db/page.js";
import { fromRow } from "../../db/rows.js";
import type { Store } from "../../db/store.js";
import { requireReach } from "../tenants/queries.js";

const FILTERS = [
  "tenantId",
  "actorId",
  "actorName",
  "resourceId",
  "resourceName",
  "resourceType",
  "action",
] as const;

export const auditService = ({ store: { db } }: { store: Store }) =>
  implement(AuditService, {
    async listAuditEvents(request, { caller }) {
      requireReach(caller, request.tenantId);
      let query = db.selectFrom("auditEvents").selectAll().where(inReach(caller));
      for (const column of FILTERS) query = query.where(equalsIfGiven(column, request[column]));
      if (request.since) query = query.where("createdAt", ">=", timestampDate(request.since));
      if (request.until) query = query.where("createdAt", "<", timestampDate(request.until));
      const { rows, nextPageToken } = await fetchPage(query, request, "desc");
      return { auditEvents: rows.map((row) => fromRow(AuditEventSchema, row)), nextPageToken };
    },
  });
