export const triggers = `
create table backends (
  id uuid primary key,
  tenant_id uuid not null references tenants on delete cascade,
  machine_user_id uuid not null references machine_users on delete cascade,
  name text not null,
  callback_url text not null,
  description text not null,
  disabled_reason text check (disabled_reason in ('gone', 'operator')),
  secret text not null,
  previous_secret text,
  previous_secret_ends_at timestamptz(3),
  created_at timestamptz(3) not null default date_trunc('second', now())
);
create unique index backends_name on backends (machine_user_id, name);
create index backends_page on backends (tenant_id, id);

-- Payloads are JSON text, because jsonb cannot hold an escaped NUL.
create table triggers (
  id uuid primary key,
  tenant_id uuid not null references tenants on delete cascade,
  name text not null,
  cron text not null,
  time_zone text not null,
  run_key text not null,
  description text not null,
  payload text not null,
  backend_ids uuid[] not null,
  enabled boolean not null,
  next_run_at timestamptz(3),
  created_at timestamptz(3) not null default now()
);
create unique index triggers_name on triggers (tenant_id, lower(name));
create index triggers_page on triggers (tenant_id, id);
create index triggers_due on triggers (next_run_at) where next_run_at is not null;

create table executions (
  id uuid primary key,
  trigger_id uuid not null references triggers on delete cascade,
  tenant_id uuid not null,
  trigger_name text not null,
  run_key text not null,
  payload text not null,
  source text not null check (source in ('schedule', 'manual')),
  scheduled_at timestamptz(3) not null,
  idempotency_key text,
  created_at timestamptz(3) not null default now()
);
create unique index executions_tick on executions (trigger_id, scheduled_at) where source = 'schedule';
create unique index executions_key on executions (trigger_id, idempotency_key) where idempotency_key is not null;
create index executions_page on executions (trigger_id, id);
create index executions_time on executions (created_at);

-- backend_id has no foreign key: history outlives a backend.
create table deliveries (
  id uuid primary key,
  execution_id uuid not null references executions on delete cascade,
  backend_id uuid not null,
  backend_name text not null,
  status text not null check (status in ('pending', 'succeeded', 'failed')),
  attempt_count integer not null,
  next_attempt_at timestamptz(3)
);
create index deliveries_execution on deliveries (execution_id);
create index deliveries_pending on deliveries (backend_id, next_attempt_at) where status = 'pending';

create table attempts (
  delivery_id uuid not null references deliveries on delete cascade,
  number integer not null,
  started_at timestamptz(3) not null,
  duration_ms integer not null,
  status_code integer,
  response_body text not null,
  error text not null,
  primary key (delivery_id, number)
);
`;
