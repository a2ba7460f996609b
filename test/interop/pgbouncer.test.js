import { chmodSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { startLoad } from "../support/load.js";
import { triggerWithReceiver } from "../support/receiver.js";
import { atEnd, blank, cli, startServer, tempDir } from "../support/servers.js";
import { freePort, isListening, launch, unprivileged, until } from "../support/system.js";

test("two replicas migrate, revoke, deliver and back up through PgBouncer in transaction mode", async () => {
  const env = await blank();
  const { hostname, port: directPort, username, password, pathname } = new URL(env.DATABASE_URL);
  const [dir, port] = [await tempDir(), await freePort()];
  chmodSync(dir, 0o755);
  writeFileSync(
    join(dir, "pgbouncer.ini"),
    `[databases]
manager = host=${hostname} port=${directPort || 5432} dbname=${pathname.slice(1)} user=${username} ${password && `password=${password}`}
[pgbouncer]
listen_addr = 127.0.0.1
listen_port = ${port}
unix_socket_dir =
auth_type = any
pool_mode = transaction
default_pool_size = 4
`,
  );
  const bouncer = launch("/usr/sbin/pgbouncer", [join(dir, "pgbouncer.ini")], { ...unprivileged, cwd: dir });
  atEnd(() => bouncer.stop("SIGKILL"));
  await until(() => isListening(port));

  const settings = {
    ...env,
    DATABASE_URL: `postgres://any@127.0.0.1:${port}/manager`,
    MANAGER_CALLBACK_ALLOW: "127.0.0.1",
  };
  const [first, second] = await Promise.all([startServer(settings), startServer(settings)]);
  const { user, trigger, receiver } = await triggerWithReceiver(first);
  const checks = startLoad(() => second.check(user.token));
  await Promise.all(Array.from({ length: 20 }, () => second.fire(trigger)));
  await expect.poll(() => receiver.requests.length).toBe(20);

  expect(await checks.next()).toEqual([200]);
  await first.admin.patch(`/api/machine-users/${user.id}`, { enabled: false });
  expect(await checks.next()).toEqual([401]);
  await checks.stop();
  expect((await cli(["backup", join(dir, "backup")], { env: settings })).stdout).toContain("executions 20");
  expect(first.stderr + second.stderr).not.toContain('"level":"error"');
});
