import { sql } from "kysely";
import type { Counts, Db } from "../../db/tables.js";

/** An hour's counts for a machine user, or for those of a tenant that had no room of their own. */
export interface Tally extends Counts {
  id: string | null;
  tenant: string;
  hour: number;
  /** False once it is on its way to the database. */
  isOpen: boolean;
}

const ADD = sql`admitted = u.admitted + excluded.admitted, limited = u.limited + excluded.limited,
  refused = u.refused + excluded.refused`;

const COLUMNS = ["id", "tenant", "hour", "admitted", "limited", "refused"] as const;

/** An array for each column. With JSON, a write takes PostgreSQL half as long again. */
const asArrays = (tallies: Tally[]) =>
  sql.join(
    COLUMNS.map((column) => {
      const type = column === "id" || column === "tenant" ? sql`uuid[]` : sql`bigint[]`;
      return sql`${`{${tallies.map((tally) => tally[column] ?? "null")}}`}::text::${type}`;
    }),
  );

/** Rows are locked in one order, so that replicas cannot deadlock. A tenant that has been deleted is left out. */
export const write = (db: Db, tallies: Tally[]) =>
  sql`
    with tally as (
      select *, to_timestamp(hour * 3600) as start from unnest(${asArrays(tallies)})
        as t (id, tenant, hour, admitted, limited, refused)
    ), callers as (
      insert into usage as u
      select id, start, tenant, sum(admitted), sum(limited), sum(refused) from tally where id is not null
      group by id, start, tenant order by id, start
      on conflict (machine_user_id, start) do update set ${ADD}
    )
    insert into tenant_usage as u
    select tenant, start, sum(admitted), sum(limited), sum(refused) from tally
    where tenant in (select id from tenants where id in (select tenant from tally) for key share)
    group by tenant, start order by tenant, start
    on conflict (tenant_id, start) do update set ${ADD}`.execute(db);
