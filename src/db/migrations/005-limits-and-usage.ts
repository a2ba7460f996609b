export const limitsAndUsage = `
alter table machine_users add rate_limit_requests integer, add rate_limit_seconds integer;
create index machine_users_expiry on machine_users (expires_at) where expires_at is not null;

-- The permits handed out in the window that holds taken_at. A row is made when a limit is first set.
create table rate_windows (
  machine_user_id uuid primary key references machine_users on delete cascade,
  used bigint not null default 0,
  taken_at timestamptz(3) not null default now()
) with (fillfactor = 50);

-- No foreign key: checking one would lock and dirty each caller's row every few seconds.
-- A page's rows are all updated at once, so half of it is kept free for their new versions.
create table usage (
  machine_user_id uuid not null,
  start timestamptz(3) not null,
  tenant_id uuid not null,
  admitted bigint not null,
  limited bigint not null,
  refused bigint not null,
  primary key (machine_user_id, start)
) with (fillfactor = 50);
create index usage_time on usage (start, tenant_id);

create table tenant_usage (
  tenant_id uuid not null references tenants on delete cascade,
  start timestamptz(3) not null,
  admitted bigint not null,
  limited bigint not null,
  refused bigint not null,
  primary key (tenant_id, start)
) with (fillfactor = 80);
create index tenant_usage_time on tenant_usage (start);

-- imported_at rises in the order in which imports commit.
alter table credentials add imported_at timestamptz(3);
create index credentials_imported on credentials (imported_at) where imported_at is not null;

-- Imported keys that were revoked, which a second run of the import must leave out.
create table revoked_keys (token_hash text primary key);

create index credentials_expiry on credentials (expires_at) where expires_at is not null;
create index credentials_weak on credentials (id) where password_hash not like '$2%';
create index audit_events_name on audit_events (resource_name, id);
`;
