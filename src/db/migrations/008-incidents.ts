export const incidents = `
-- Records of what was revoked. They are apart from the live tables, where an older replica would admit them.
create table revoked_credentials (
  id uuid primary key,
  tenant_id uuid not null references tenants on delete cascade,
  machine_user_id uuid not null,
  username text not null,
  name text not null,
  token_hash text collate "C",
  token_prefix text,
  imported_at timestamptz(3),
  expires_at timestamptz(3),
  last_used_at timestamptz(3),
  created_at timestamptz(3) not null,
  revoked_at timestamptz(3) not null default now(),
  revoked_by text not null
);
create index revoked_credentials_hash on revoked_credentials (token_hash);
create index revoked_credentials_page on revoked_credentials (machine_user_id, id);
create index revoked_credentials_imported on revoked_credentials (imported_at) where imported_at is not null;
create index revoked_credentials_time on revoked_credentials (revoked_at);

-- The token that created a token or a credential. Null for rows from earlier releases.
alter table access_tokens add created_by uuid, add created_by_name text;
alter table credentials add created_by uuid;

create table revoked_access_tokens (
  like access_tokens,
  revoked_at timestamptz(3) not null default now(),
  revoked_by text not null,
  primary key (id),
  foreign key (tenant_id) references tenants on delete cascade
);
create index revoked_access_tokens_hash on revoked_access_tokens (token_hash);

-- Keeps the name under which a deleted machine user's usage is shown.
create table deleted_machine_users (
  id uuid primary key,
  tenant_id uuid not null references tenants on delete cascade,
  username text not null,
  deleted_at timestamptz(3) not null default now()
);

-- One row for each hour, cause and credential. With no foreign key, a write never waits for a tenant's lock.
create table refusals (
  id uuid primary key default gen_random_uuid(),
  hour timestamptz(3) not null,
  cause text not null,
  credential_id uuid,
  credential_name text not null,
  machine_user_id uuid,
  tenant_id uuid,
  username text not null,
  count bigint not null,
  last_at timestamptz(3) not null,
  detail text not null,
  request_id text not null,
  unique nulls not distinct (credential_id, cause, hour, tenant_id)
);
create index refusals_time on refusals (hour);
create index refusals_tenant on refusals (tenant_id, hour);
create index refusals_user on refusals (machine_user_id, hour);

-- The credentials and tokens that registered or changed a backend. Null if some of them were not recorded.
alter table backends add changed_by uuid[];
alter table tenants add backend_scope text;
alter table audit_events add credential_name text, add actor_via_id uuid, add actor_via_name text;
create index credentials_named on credentials (machine_user_id) where name <> '';
`;
