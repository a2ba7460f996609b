import { resealSigningKeys } from "../auth/oauth/signing-keys.js";
import { hashToken } from "../auth/tokens.js";
import { messageOf } from "../core/errors.js";
import type { Vault } from "../core/vault.js";
import { migrate, migrating } from "../db/migrate.js";
import type { Db } from "../db/tables.js";
import { insertAccessToken } from "../features/access-tokens/queries.js";
import { SYSTEM } from "../features/audit/record.js";
import { resealSecrets } from "../features/backends/reseal.js";
import { insertTenant } from "../features/tenants/queries.js";
import { readDataFile, saveAdminToken } from "./data-dir.js";
import { listenAsSet } from "./listen.js";
import type { Settings } from "./read-settings.js";

/** Readies the database in one transaction. On a first start, returns the id of the tenant `default`. */
export const prepareDatabase = (db: Db, vault: Vault, settings: Settings) =>
  migrating(db, async (trx) => {
    await migrate(trx);
    await resealSecrets(trx, vault);
    await resealSigningKeys(trx, vault);
    // The last admin token cannot be deleted, so only a new database has none.
    const isNew = !(await trx.selectFrom("accessTokens").select("id").limit(1).executeTakeFirst());
    if (!isNew) return undefined;
    // Only the first start tells the operator how to begin. So the port is tried now, while a failure still rolls
    // that start back.
    await (await listenAsSet(settings, async (_request, response) => response.destroy())).close();
    return bootstrap(trx, settings);
  });

async function bootstrap(trx: Db, { dataDir, bootstrapToken }: Settings): Promise<string> {
  const tenant = await insertTenant(trx, SYSTEM, "default");
  const { token } = await insertAccessToken(
    trx,
    SYSTEM,
    { name: "bootstrap", role: "admin" },
    bootstrapToken,
  );
  // The token is saved before the commit. A crash in between then leaves a useless file, and not a database that
  // nobody can sign in to.
  await saveAdminToken(dataDir, token).catch((error) => {
    if (bootstrapToken) return;
    throw new Error(
      `Cannot save the admin token (${messageOf(error)}). Set MANAGER_DATA_DIR or MANAGER_BOOTSTRAP_TOKEN.`,
    );
  });
  return tenant.id;
}

export async function isSavedTokenKnown(db: Db, dataDir: string): Promise<boolean> {
  const hash = hashToken((await readDataFile(dataDir, "admin-token")) ?? "");
  return (
    (await db.selectFrom("accessTokens").select("id").where("tokenHash", "=", hash).execute()).length > 0
  );
}
