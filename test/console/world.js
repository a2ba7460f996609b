import { inSeconds } from "../support/api.js";
import { query } from "../support/postgres.js";
import { startReceiver } from "../support/receiver.js";
import { until } from "../support/system.js";

const DAY = 86_400;

const USERS = [
  [
    "checkout",
    "Checkout API",
    ["orders:write", "payments"],
    { rateLimit: { requests: 6000, windowSeconds: 60 } },
  ],
  ["search-indexer", "Search indexer", ["catalog:read"]],
  ["billing", "Billing worker", ["invoices", "orders:read"]],
  ["partner-feed", "Partner price feed", ["catalog:read"], { expiresAt: inSeconds(5 * DAY) }],
  ["warehouse-sync", "Warehouse sync", ["stock", "orders:read"]],
  ["mobile-gateway", "Mobile gateway", ["orders:read"], { expiresAt: inSeconds(200 * DAY) }],
  ["old-reports", "Quarterly reports", []],
  ["legacy-crm", "Legacy CRM", ["customers"], { enabled: false }],
];

/** A made-up shop with a month of traffic, and one backend that is down. */
export async function furnish(server) {
  const sql = (text, parameters) => query(server.env.DATABASE_URL, text, parameters);
  const { id: tenantId } = await server.admin.post("/api/tenants", { name: "shop-production" });
  await server.admin.post("/api/tenants", { name: "shop-staging" });
  await server.accessToken({
    name: "deploy-pipeline",
    role: "editor",
    tenantId,
    expiresAt: inSeconds(90 * DAY),
  });
  const users = [];
  for (const [username, name, scopes, more] of USERS)
    users.push(await server.machineUser({ tenantId, username, name, scopes, ...more }));
  await server.admin.post(`/api/machine-users/${users[0].id}/rotate`, { graceSeconds: DAY });

  for (const [user, query] of [
    [users[7], ""],
    [users[0], "?scope=refunds"],
    [users[3], "?scope=orders:write"],
  ])
    for (let count = 0; count < 12; count++)
      await server.as(user.token).send("GET", `/api/forward-auth${query}`);
  await until(async () => (await server.admin.get("/api/refusals")).refusals.length >= 3);
  await until(async () => (await sql("select from usage")).length >= 3);
  await sql("truncate usage, tenant_usage");
  const [up, down] = [
    await startReceiver((response) => response.end("ok")),
    await startReceiver((response) => response.writeHead(502).end("Bad Gateway")),
  ];
  await server.backend(users[2], up.url, "invoicing");
  await server.backend(users[4], down.url, "stock-levels");
  const trigger = await server.trigger(tenantId, {
    name: "nightly-close",
    description: "Closes the day's books",
    cron: "30 2 * * *",
    timeZone: "Europe/Berlin",
    payload: { ledger: "eu" },
    maxAttempts: 2,
  });
  await server.trigger(tenantId, { name: "flush-caches" });
  for (const _ of [1, 2, 3]) await server.fire(trigger);
  await until(async () => (await server.executions(trigger)).every(({ status }) => status === "failed"));

  await sql(
    `insert into usage select id, date_trunc('hour', now()) - hour * interval '1 h', $2, checks,
      case when n = 1 and hour % 24 between 5 and 8 then checks / 4 else 0 end, (hour * 37 + n * 11) % 90 * (1 + 9 * (hour = 14)::int)
    from unnest($1::uuid[]) with ordinality as u (id, n), generate_series(0, 720) as hour,
      lateral (select (42000 / n / n * (1.3 + sin(hour * pi() / 12) * 0.7 + (hour * 7919 % 13) / 60.0))::int as checks) as c`,
    [users.slice(0, 6).map(({ id }) => id), tenantId],
  );
  await sql(
    "insert into tenant_usage select tenant_id, start, sum(admitted), sum(limited), sum(refused) from usage group by 1, 2",
  );
  await sql(
    "update credentials set last_used_at = now() - interval '1 min' where machine_user_id in (select machine_user_id from usage)",
  );
  await sql("update credentials set last_used_at = now() - interval '74 days' where machine_user_id = $1", [
    users[6].id,
  ]);
  return { tenantId, users, trigger };
}
