import { caseTable } from "../../core/name-key.js";

export function namesAndQueue(): string {
  const { from, to } = caseTable();
  return `
-- lower() follows the database's locale, and under C it knows ASCII alone.
create function name_key(name text) returns text language plpgsql immutable strict parallel safe as $$
begin
  if octet_length(name) = length(name) then return lower(name collate "C"); end if;
  return translate(normalize(name, nfc), '${from}', '${to}');
end $$;

-- Not unique: names that an earlier release told apart stay.
create index tenants_name_key on tenants (name_key(name));
create index triggers_name_key on triggers (tenant_id, name_key(name));
create index machine_users_name_key on machine_users (tenant_id, name_key(name), id);

-- Null for a delivery that waits to be taken. The default marks one that a replica of schema 2 made.
-- The spare room lets taking a delivery stay on its page and touch no index.
alter table deliveries add taken_until timestamptz(3) default now(), set (fillfactor = 70);
`;
}
