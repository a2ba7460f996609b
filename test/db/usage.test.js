import { expect, test } from "vitest";
import { query } from "../support/postgres.js";
import { startServer } from "../support/servers.js";

test("usage beyond its retention is pruned, and the rest stays", async () => {
  const server = await startServer({ MANAGER_USAGE_RETENTION: "2d", MANAGER_HISTORY_RETENTION: "1s" });
  const { id, tenantId } = await server.machineUser();
  const url = server.env.DATABASE_URL;
  const hours = "unnest(array[now() - interval '3 days', now() - interval '1 day'])";
  await query(url, `insert into usage select $1, ${hours}, $2, 5000000000, 0, 0`, [id, tenantId]);
  await query(url, `insert into tenant_usage select $1, ${hours}, 5000000000, 0, 0`, [tenantId]);
  const read = () => server.admin.get("/api/usage?since=2000-01-01T00:00:00Z");
  await expect.poll(read).toMatchObject({ usage: [{ admitted: 5e9 }], busiest: [{ admitted: 5e9 }] });
});
