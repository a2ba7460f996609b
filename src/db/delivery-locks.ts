import { sql } from "kysely";
import type { Db } from "./tables.js";

// Whatever waits for the rows of several deliveries locks them in the order of their ids, so that no two
// statements deadlock. A plain update or a cascade would take them in whichever order its plan meets them.

/** For a statement that serves many tenants, and so must not wait: selects and locks those that nobody has locked. */
export const lockAvailable = (ids: string[]) =>
  sql`select id from deliveries where id = any(${ids}) for no key update skip locked`;

/** Before a trigger or tenant is deleted, locks those of its deliveries that an attempt may be under way for. */
export const lockUnsettled = (trx: Db, of: "triggerId" | "tenantId", id: string) =>
  sql`
    select count(*) from (
      select from deliveries
      where (status = 'pending' or cancelled) and execution_id in (select id from executions where ${sql.ref(of)} = ${id})
      order by id for update
    ) as locked`.execute(trx);
