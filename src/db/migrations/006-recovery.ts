export const recovery = `
alter table backends add failing_since timestamptz(3), add callback_token text;
alter table triggers add max_attempts integer not null default 0, add skip_if_pending boolean not null default false;

-- A cancelled delivery has the status 'failed', which every release knows.
alter table deliveries add cancelled boolean not null default false;
create index deliveries_failed on deliveries (id) where status = 'failed';
create index executions_tenant on executions (tenant_id, id);

-- Backends that deregistered while a trigger named them. Registering again brings the id back.
create table departed_backends (
  machine_user_id uuid not null references machine_users on delete cascade,
  name text not null,
  id uuid not null,
  disabled_reason text,
  primary key (machine_user_id, name)
);
`;
