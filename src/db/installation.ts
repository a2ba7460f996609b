import { sql } from "kysely";
import { BACKED_UP, type Db, TRANSIENT_TABLES } from "./tables.js";

const CHOOSE = "Name the one schema to use, as with ALTER ROLE … SET search_path = …";

/**
 * The schema that holds Manager's tables, or undefined in a blank database. Throws unless unqualified
 * names lead to exactly those tables: a second, empty installation would accept the bootstrap token again.
 */
export async function findInstallation(db: Db): Promise<string | undefined> {
  const { rows } = await sql<{ name: string; isOnPath: boolean; hidden: string | null }>`
    select nspname::text as name, nspname = any(current_schemas(false)) as is_on_path,
      min(relname::text) filter (where not pg_table_is_visible(c.oid)) as hidden
    from pg_class c join pg_namespace n on n.oid = relnamespace
    where relkind = 'r' and relname::text = any(${[...BACKED_UP, ...TRANSIENT_TABLES]})
    group by nspname
    having array_agg(relname::text) @> '{migrations, machine_users, revocation_counter}'`.execute(db);
  const [home, twin] = rows.filter(({ isOnPath }) => isOnPath);
  if (home && twin) {
    throw new Error(
      `The schemas "${home.name}" and "${twin.name}" both hold a Manager installation, and both are on the search path. ${CHOOSE}`,
    );
  }
  if (home?.hidden) {
    throw new Error(
      `Another schema on the search path has a table "${home.hidden}", which hides Manager's in "${home.name}". ${CHOOSE}`,
    );
  }
  if (!home && rows[0]) {
    throw new Error(
      `The schema "${rows[0].name}" holds a Manager installation, but is not on this role's search path, or the role lacks USAGE on it. Put it there, or give a second installation a database of its own.`,
    );
  }
  return home?.name;
}

/**
 * Refuses a database that would fail later, or give wrong answers. Backups skip this check, so that data can be
 * moved out.
 */
export async function checkFitToMigrate(db: Db, mustCreate: boolean): Promise<void> {
  const { rows } = await sql<{
    encoding: string;
    isStandby: boolean;
    schema: string | null;
    role: string;
    canCreate: boolean | null;
  }>`
    select current_setting('server_encoding') as encoding, pg_is_in_recovery() as is_standby,
      quote_ident(current_schema()) as schema, quote_ident(current_user) as role,
      has_schema_privilege(current_schema(), 'create') as can_create`.execute(db);
  for (const { encoding, isStandby, schema, role, canCreate } of rows) {
    if (encoding !== "UTF8") {
      throw new Error(
        `The database's encoding is ${encoding}, and Manager needs UTF8. Make one with CREATE DATABASE … ENCODING 'UTF8' TEMPLATE template0. To bring data along, use manager backup and manager restore.`,
      );
    }
    if (isStandby) throw new Error("The database is a read-only standby. Point DATABASE_URL at the primary.");
    if (mustCreate && !canCreate) {
      throw new Error(
        `The role ${role} may not create tables in ${schema ? `the schema ${schema}` : "any schema on its search path"}. Have the database's owner run: GRANT USAGE, CREATE ON SCHEMA ${schema ?? "public"} TO ${role}`,
      );
    }
  }
}
