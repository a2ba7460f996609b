export const oauth = `
-- The keys that sign OAuth tokens. private_key is sealed by the vault, and the table is never backed up.
create table signing_keys (
  id uuid primary key,
  algorithm text not null,
  state text not null check (state in ('next', 'current', 'retired')),
  public_key text not null,
  private_key text not null,
  retired_at timestamptz(3)
);

-- claims and jwks are JSON text.
create table trust_rules (
  id uuid primary key,
  machine_user_id uuid not null references machine_users on delete cascade,
  tenant_id uuid not null,
  name text not null,
  issuer text not null,
  subject text not null,
  claims text,
  jwks_url text not null,
  jwks text,
  expires_at timestamptz(3),
  last_used_at timestamptz(3),
  created_at timestamptz(3) not null default now(),
  created_by uuid not null
);
create index trust_rules_page on trust_rules (machine_user_id, id);
create index trust_rules_tenant on trust_rules (tenant_id);
`;
