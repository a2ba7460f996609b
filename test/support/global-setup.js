import { randomBytes } from "node:crypto";
import { chmod, cp, mkdtemp, rm } from "node:fs/promises";
import { tmpdir } from "node:os";
import { join } from "node:path";

import { startManager } from "./manager.js";
import { createDatabase, query, startCluster } from "./postgres.js";
import { outputOf, ROOT } from "./system.js";

const OPEN_AND_CLOSE = `
const { openEmbedded } = await import("./dist/src/db/embedded/store.js");
await (await openEmbedded(process.argv[1])).close();`;

/** One PostgreSQL, and one server on each store for the tests that need no settings of their own. */
export default async function setup({ provide }) {
  const scratch = await mkdtemp(join(tmpdir(), "manager-test-"));
  await chmod(scratch, 0o755);
  // Copying a blank store is much quicker than making one.
  const blankStore = join(scratch, "blank/store");
  const [cluster] = await Promise.all([
    process.env.TEST_DATABASE_URL ? undefined : startCluster(),
    outputOf(process.execPath, ["--input-type=module", "-e", OPEN_AND_CLOSE, join(scratch, "blank")], {
      cwd: ROOT,
    }),
  ]);
  const postgresUrl = cluster?.url ?? process.env.TEST_DATABASE_URL;
  const databasePrefix = `manager_test_${randomBytes(3).toString("hex")}`;

  await cp(blankStore, join(scratch, "embedded/store"), { recursive: true });

  const start = (store, env) =>
    startManager({
      MANAGER_DATA_DIR: join(scratch, store),
      MANAGER_CALLBACK_ALLOW: "127.0.0.1",
      MANAGER_RETRY_SCHEDULE: "200ms,200ms",
      MANAGER_CALLBACK_TIMEOUT: "3s",
      // PostgreSQL needs it for OAuth.
      ...(store === "postgres" && { MANAGER_ENCRYPTION_KEY: "k".repeat(32) }),
      ...env,
    });
  const servers = {
    embedded: await start("embedded"),
    postgres: await start("postgres", { DATABASE_URL: await createDatabase(postgresUrl, databasePrefix) }),
  };
  const describe = ({ url, adminToken, env }) => ({ url, adminToken, env });
  provide("shared", { embedded: describe(servers.embedded), postgres: describe(servers.postgres) });
  provide("places", { scratch, blankStore, postgresUrl, databasePrefix });

  return async () => {
    await Promise.all(Object.values(servers).map((server) => server.stop()));
    const made = cluster
      ? []
      : await query(postgresUrl, "select datname from pg_database where datname ^@ $1", [databasePrefix]);
    for (const { datname } of made) await query(postgresUrl, `drop database ${datname} with (force)`);
    await cluster?.destroy();
    await rm(scratch, { recursive: true, force: true });

    // Whatever the tests sent, the shared servers logged no fault and no token.
    const bad = Object.values(servers).flatMap(({ stderr }) =>
      stderr.split("\n").filter((line) => /"level":"error"|muser_|pfy_|whsec_|eyJ[\w-]{20}/.test(line)),
    );
    if (bad.length > 0) {
      process.exitCode = 1;
      throw new Error(`A shared server logged a fault or a secret:\n${bad.slice(0, 5).join("\n")}`);
    }
  };
}
