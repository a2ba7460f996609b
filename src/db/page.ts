import { type SelectQueryBuilder, sql } from "kysely";
import { invalid } from "../core/errors.js";
import { isUuid } from "../core/ids.js";

/**
 * Fetches one page in id order. The token is the last id seen, so a page costs the same however
 * deep it lies, and rows that come or go meanwhile shift nothing.
 */
export async function fetchPage<DB, Table extends keyof DB, Row extends { id: string }>(
  query: SelectQueryBuilder<DB, Table, Row>,
  { pageSize, pageToken }: { pageSize: number; pageToken: string },
  direction: "asc" | "desc" = "asc",
): Promise<{ rows: Row[]; nextPageToken: string }> {
  const size = Math.min(pageSize || 100, 1000);
  const id = sql.ref("id");
  let page = query.orderBy(id, direction).limit(size + 1);
  if (pageToken) {
    const lastSeen = Buffer.from(pageToken, "base64url").toString();
    if (!isUuid(lastSeen)) throw invalid("pageToken must be the nextPageToken of an earlier page");
    page = page.where(id, direction === "asc" ? ">" : "<", lastSeen);
  }
  const rows = await page.execute();
  const last = rows.length > size ? rows[size - 1] : undefined;
  return { rows: rows.slice(0, size), nextPageToken: last ? Buffer.from(last.id).toString("base64url") : "" };
}
