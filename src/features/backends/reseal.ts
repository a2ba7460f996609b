import type { Vault } from "../../core/vault.js";
import type { Db } from "../../db/tables.js";
/** Puts every stored secret under the current key, or throws if one cannot be opened. */
export async function resealSecrets(trx: Db, vault: Vault): Promise<void> {
  for (const column of ["secret", "previousSecret", "callbackToken"] as const) {
    const stale = await trx
      .selectFrom("backends")
      .select(["id", `${column} as stored`])
      .where(column, "not like", `${vault.prefix}%`)
      .forNoKeyUpdate()
      .$narrowType<{ stored: string }>()
      .execute();
    for (const { id, stored } of stale) {
      await trx
        .updateTable("backends")
        .set(column, vault.seal(vault.open(stored)))
        .where("id", "=", id)
        .execute();
    }
  }
}
