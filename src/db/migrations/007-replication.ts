export const replication = `
-- Once a table is published for logical replication, PostgreSQL refuses to update it unless its rows can be
-- identified. These two have one row each and no primary key.
alter table revocation_counter replica identity full;
alter table installation replica identity full;

-- The length of the lease, which unlike held_until does not depend on the database's clock. It is 0 once the
-- lease is known to have ended, and null for a replica of schema 6.
alter table replicas add lease_ms integer;
`;
