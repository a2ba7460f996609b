export const credentials = `
create table tenants (
  id uuid primary key,
  name text not null,
  created_at timestamptz(3) not null default now()
);
create unique index tenants_name on tenants (lower(name));

create table machine_users (
  id uuid primary key,
  tenant_id uuid not null references tenants on delete cascade,
  name text not null,
  username text not null,
  username_key text collate "C" not null,
  enabled boolean not null default true,
  scopes text[] not null default '{}',
  expires_at timestamptz(3),
  created_at timestamptz(3) not null default now()
);
create unique index machine_users_username on machine_users (username_key, tenant_id);
create index machine_users_page on machine_users (tenant_id, id);
create index machine_users_name on machine_users (tenant_id, lower(name), id);

-- The spare room lets an update of last_used_at stay on its page and touch no index.
create table credentials (
  id uuid primary key,
  machine_user_id uuid not null references machine_users on delete cascade,
  name text not null default '',
  token_hash text collate "C" unique,
  token_prefix text,
  password_hash text,
  expires_at timestamptz(3),
  last_used_at timestamptz(3),
  created_at timestamptz(3) not null default now(),
  check ((token_hash is null) <> (password_hash is null))
) with (fillfactor = 85);
create index credentials_page on credentials (machine_user_id, id);

create table access_tokens (
  id uuid primary key,
  tenant_id uuid references tenants on delete cascade,
  name text not null,
  role text not null check (role in ('admin', 'editor', 'viewer')),
  token_hash text collate "C" not null unique,
  token_prefix text not null,
  expires_at timestamptz(3),
  last_used_at timestamptz(3),
  created_at timestamptz(3) not null default now()
);
create index access_tokens_page on access_tokens (tenant_id, id);

create table revocation_counter (last bigint not null);
insert into revocation_counter values (0);
create table revocations (seq bigint primary key, subject uuid not null);

-- No foreign keys: an event outlives what it is about.
create table audit_events (
  id uuid primary key,
  tenant_id uuid,
  actor_type text not null,
  actor_id uuid,
  actor_name text not null,
  action text not null,
  resource_type text not null,
  resource_id uuid not null,
  resource_name text not null,
  fields text[] not null,
  created_at timestamptz(3) not null default now()
);
create index audit_events_tenant on audit_events (tenant_id, id);
create index audit_events_actor on audit_events (actor_id, id);
create index audit_events_resource on audit_events (resource_id, id);
create index audit_events_time on audit_events (created_at);
`;
