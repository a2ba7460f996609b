import { readdirSync, readFileSync, realpathSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { apiOf } from "../support/api.js";
import { MAIN } from "../support/manager.js";
import { atEnd, blank, tempDir } from "../support/servers.js";
import { launch, until } from "../support/system.js";

/** A server started by another program. `dataDir` is its data directory as this process sees it. */
async function startThrough(command, args, dataDir) {
  const running = launch(command, args, { env: { PORT: "0" }, detached: true });
  atEnd(() => running.child.exitCode ?? process.kill(-running.child.pid, "SIGKILL"));
  const url = await until(() => {
    if (running.child.exitCode !== null) throw new Error(running.stderr);
    return /listening on (\S+)\n/.exec(running.stdout)?.[1];
  });
  return Object.assign(
    running,
    apiOf({ url, adminToken: readFileSync(join(dataDir, "admin-token"), "utf8").trim() }),
  );
}

test("a new store is synced before it is used, and a write before it is acknowledged", async () => {
  const home = realpathSync(await tempDir());
  const [dataDir, trace] = [join(home, "data"), join(home, "trace")];
  const strace = [
    "-f",
    "--seccomp-bpf",
    "-y",
    "-s",
    "16",
    "-e",
    "trace=fsync,rename,write,writev,pwrite64",
    "-o",
    trace,
  ];
  const server = await startThrough(
    "strace",
    [...strace, process.execPath, MAIN, "--data-dir", dataDir],
    dataDir,
  );
  const calls = () => readFileSync(trace, "utf8").split("\n");

  const renamed = calls().findIndex((call) => call.includes(`rename("${dataDir}/store.new"`));
  const syncedIn = (some) => new Set(some.map((call) => /fsync\(\d+<(.*?)>/.exec(call)?.[1]));
  const before = syncedIn(calls().slice(0, renamed));
  const files = [
    "",
    "PG_VERSION",
    "global/pg_control",
    ...readdirSync(join(dataDir, "store/base/1")).map((name) => `base/1/${name}`),
  ];
  expect(files.filter((file) => !before.has(join(dataDir, "store.new", file)))).toEqual([]);
  expect(before).toContain(home);
  expect(syncedIn(calls().slice(renamed))).toContain(dataDir);

  const { id } = await server.machineUser();
  const start = calls().length - 1;
  await server.admin.delete(`/api/machine-users/${id}`);
  const steps = await until(() => {
    const since = calls().slice(start);
    const replied = since.findIndex((call) => call.includes("HTTP/1.1 200"));
    return (
      replied >= 0 &&
      since.slice(0, replied).flatMap((call) => /(fsync|pwrite64)\(.*pg_wal/.exec(call)?.[1] ?? [])
    );
  });
  expect(steps.join(" ")).toMatch(/pwrite64 fsync/);
});

test("a full disk stops the server with the cause, and it restarts whole once there is room", async () => {
  const [{ MANAGER_DATA_DIR: source }, disk] = [await blank("embedded"), await tempDir()];
  // A small file system that only this process's own namespace sees.
  const holder = launch("unshare", [
    "-rm",
    "sh",
    "-c",
    'mount -t tmpfs -o size=80m none "$0" && cp -a "$1/." "$0" && echo ready && exec sleep 600',
    disk,
    source,
  ]);
  atEnd(() => holder.stop("SIGKILL"));
  await until(() => holder.stdout);
  const seen = `/proc/${holder.child.pid}/root${disk}`;
  const enter = [
    "-t",
    String(holder.child.pid),
    "-U",
    "-m",
    "--preserve-credentials",
    process.execPath,
    MAIN,
    "--data-dir",
    disk,
  ];

  const first = await startThrough("nsenter", enter, seen);
  const user = await first.machineUser();
  expect(() => writeFileSync(join(seen, "filler"), Buffer.alloc(80e6))).toThrow("ENOSPC");
  const made = [];
  const payload = Buffer.from(crypto.getRandomValues(new Uint8Array(45_000))).toString("base64");
  await until(() =>
    first.trigger(user.tenantId, { payload }).then(
      ({ id }) => void made.push(id),
      () => true,
    ),
  );
  expect(await first.exited).toBe(1);
  expect(first.stderr).toMatch(/"level":"fatal".*No space left/);

  rmSync(join(seen, "filler"));
  const second = await startThrough("nsenter", enter, seen);
  expect(await second.check(user.token)).toBe(200);
  const { triggers } = await second.admin.get(`/api/tenants/${user.tenantId}/triggers?pageSize=1000`);
  expect(triggers.map(({ id }) => id)).toEqual(expect.arrayContaining(made));
});
