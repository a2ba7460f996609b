import { join } from "node:path";
import fc from "fast-check";
import { expect, test } from "vitest";
import { startReceiver } from "../../support/receiver.js";
import { blank, cli, startServer, store, tempDir } from "../../support/servers.js";
import { until } from "../../support/system.js";

/** Whatever some reader of lines, JSON or SQL takes for more than a character. */
const ODD = [
  ..."\u2028\u2029\u0085\r\n\v\f\0\x1a\x7f\ufeff\ufffd\uffff\u{10ffff}\\\"'{},",
  "\\u0000",
  "\\.",
  "NULL",
];
const text = fc.string({
  unit: fc.oneof(fc.constantFrom(...ODD), fc.string({ unit: "binary", maxLength: 1 })),
  maxLength: 12,
});
const sample = (arbitrary) => fc.sample(arbitrary, { seed: 20_261, numRuns: 40 });

test("any text that the API accepts, or a backend sends, survives a backup and a restore", async () => {
  const source = await startServer({ MANAGER_CALLBACK_ALLOW: "127.0.0.1" });
  const replies = [...ODD.map((odd) => `a${odd}b`), ...sample(fc.uint8Array())];
  const receiver = await startReceiver((response, number) => response.end(replies[number - 1]));
  const owner = await source.machineUser();
  const { tenantId } = owner;
  await source.backend(owner, receiver.url);

  const triggers = [];
  for (const [index, each] of [...ODD, ...sample(text)].entries()) {
    const name = `${index}${each.replaceAll("\0", "")}.`;
    await source.machineUser({ tenantId, name, username: name.replace(/[:\p{Cc}]/gu, "") });
    await source.admin.post("/api/tenants", { name });
    const fields = { name, description: name, runKey: name, payload: { [each]: [each] } };
    triggers.push(await source.trigger(tenantId, fields));
    await source.fire(triggers.at(-1), { idempotencyKey: name });
  }
  await until(async () => (await source.admin.get("/api/deliveries?status=pending")).deliveries.length === 0);

  const lists = [
    ...["tenants", "audit-events", `tenants/${tenantId}/triggers`],
    ...triggers.map(({ id }) => `triggers/${id}/executions`),
  ];
  async function everything(client) {
    const { machineUsers } = await client.get(`/api/tenants/${tenantId}/machine-users`);
    const others = await Promise.all(lists.map((list) => client.get(`/api/${list}?pageSize=1000`)));
    return [machineUsers.map(({ name, username }) => [name, username]), others];
  }
  const before = await everything(source.admin);
  const file = join(await tempDir(), "backup");
  expect(await cli(["backup", file], { env: source.env })).toMatchObject({ code: 0, stderr: "" });

  const env = await blank(store === "embedded" ? "postgres" : "embedded");
  const advice = expect.stringContaining("manager token recover");
  expect(await cli(["restore", file], { env })).toMatchObject({ code: 0, stdout: advice });
  const target = await startServer(env);
  expect(await everything(target.as(source.adminToken))).toEqual(before);
  expect([target.stdout, source.stdout.includes("recover")]).toEqual([advice, false]);
});
