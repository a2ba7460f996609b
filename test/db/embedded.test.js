import { readFileSync, writeFileSync } from "node:fs";
import { connect } from "node:net";
import { join } from "node:path";
import { expect, test } from "vitest";
import { blank, cli, startServer } from "../support/servers.js";

test("a store from another major version is refused with the cure, and left as it is", async () => {
  const env = await blank("embedded");
  const file = join(env.MANAGER_DATA_DIR, "store/PG_VERSION");
  writeFileSync(file, "16\n");
  expect(await cli([], { env })).toMatchObject({
    code: 1,
    stderr: expect.stringMatching(/PostgreSQL 16.*manager backup/),
  });
  expect(readFileSync(file, "utf8")).toBe("16\n");
});

test("cached checks go on while a backup holds the store", async () => {
  const server = await startServer(await blank("embedded"));
  const user = await server.machineUser();
  // Enough that cannot be compressed to fill the socket's buffers.
  for (let count = 0; count < 40; count++)
    await server.trigger(user.tenantId, {
      payload: Buffer.from(crypto.getRandomValues(new Uint8Array(45_000))).toString("base64"),
    });
  await server.check(user.token);
  const reader = connect(join(server.env.MANAGER_DATA_DIR, "backup.sock")).pause();
  await expect.poll(() => server.metric("manager_pool_waiting")).toBeGreaterThan(0);
  expect(await server.check(user.token)).toBe(200);
  reader.destroy();
  expect((await server.tenant()).id).toBeDefined();
});

test("a reader that leaves before its backup has begun does not keep the store", async () => {
  const server = await startServer(await blank("embedded"));
  const path = join(server.env.MANAGER_DATA_DIR, "backup.sock");
  const visit = () =>
    new Promise((done) =>
      connect(path)
        .on("error", () => {})
        .on("close", done)
        .end()
        .resume(),
    );
  const { id } = await server.tenant();
  for (let count = 0; count < 3; count++)
    await server.trigger(id, {
      payload: Buffer.from(crypto.getRandomValues(new Uint8Array(45_000))).toString("base64"),
    });
  await Promise.all([visit(), visit(), visit()]);
  expect((await server.tenant()).id).toBeDefined();
});
