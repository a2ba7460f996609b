import { sql } from "kysely";
import { messageOf } from "../core/errors.js";
import { openPostgres } from "./postgres/store.js";
import type { Store } from "./store.js";

export interface StoreLocation {
  databaseUrl?: string;
  databasePoolSize: number;
  dataDir: string;
}

const CERTIFICATE_ADVICE =
  ". Unlike psql, Manager checks the server's certificate and host name under every sslmode. For a private authority, add sslrootcert=/path/to/ca.pem to the URL. To have sslmode mean what it does in psql, also add uselibpqcompat=true";

export async function openStore({ databaseUrl, databasePoolSize, dataDir }: StoreLocation): Promise<Store> {
  // Loaded on demand, so that a PostgreSQL installation never pays for the WebAssembly.
  if (!databaseUrl) return (await import("./embedded/store.js")).openEmbedded(dataDir);

  const store = openPostgres(databaseUrl, databasePoolSize);
  try {
    const { rows } = await sql<{ version: number }>`
      select current_setting('server_version_num')::int as version`.execute(store.db);
    if ((rows[0]?.version ?? 0) < 150_000) throw new Error("Manager needs PostgreSQL 15 or later");
    return store;
  } catch (error) {
    await store.close();
    const cause = messageOf((error as Error).cause ?? error);
    const advice = /certificate|altnames/i.test(cause) ? CERTIFICATE_ADVICE : "";
    throw new Error(`Cannot use the database at DATABASE_URL: ${cause}${advice}`);
  }
}
