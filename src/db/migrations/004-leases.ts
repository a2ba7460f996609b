export const leases = `
-- Replicas whose lease is longer than the 500 ms that every revocation waits anyway.
create table replicas (
  id uuid primary key,
  seen bigint not null,
  held_until timestamptz(3) not null,
  beat bigint not null
);

-- One row. The secret signs the receipts that proxies report with.
create table installation (secret text not null);
insert into installation values (gen_random_uuid()::text || gen_random_uuid()::text);
`;
