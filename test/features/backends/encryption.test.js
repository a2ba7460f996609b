import { readFileSync } from "node:fs";
import { join } from "node:path";
import { gunzipSync } from "node:zlib";
import { Webhook } from "standardwebhooks";
import { expect, test } from "vitest";
import { unique } from "../../support/api.js";
import { triggerWithReceiver } from "../../support/receiver.js";
import { blank, cli, startServer } from "../../support/servers.js";

test("a key encrypts old and new secrets, can be rotated, and cannot be dropped", async () => {
  const env = { ...(await blank()), MANAGER_CALLBACK_ALLOW: "127.0.0.1" };
  const [first, second] = ["1".repeat(32), "2".repeat(32)];
  const restart = async (MANAGER_ENCRYPTION_KEY) => {
    await server.stop();
    server = await startServer({ ...env, MANAGER_ENCRYPTION_KEY });
  };
  async function stored() {
    const file = join(env.MANAGER_DATA_DIR, unique("backup"));
    await cli(["backup", file], { env });
    return gunzipSync(readFileSync(file)).toString();
  }

  let server = await startServer(env);
  const { user, backend, trigger, receiver } = await triggerWithReceiver(server);
  const { secret } = await server.as(user.token).post(`/api/machine/backends/${backend.id}/rotate-secret`);
  expect(await stored()).toContain(secret);

  await restart(first);
  await server.backend(await server.machineUser(), receiver.url);
  expect(await stored()).not.toContain("whsec_");

  await expect(restart("")).rejects.toThrow("MANAGER_ENCRYPTION_KEY");
  await expect(restart(second)).rejects.toThrow("MANAGER_ENCRYPTION_KEY");
  await restart(`${second},${first}`);
  await restart(second);
  await server.fire(trigger);
  await expect.poll(() => receiver.requests.length).toBe(1);
  const [{ body, headers }] = receiver.requests;
  expect(new Webhook(secret).verify(body, headers).type).toBe("trigger.fired");
});
