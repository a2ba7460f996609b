import type { Generated, Kysely } from "kysely";

/** The database or a transaction on it. Names are camelCase here and snake_case in SQL. */
export type Db = Kysely<Tables>;

export type Role = "admin" | "editor" | "viewer";

/** The tables that hold an installation's data, parents before children. */
export const BACKED_UP = [
  "tenants",
  "machine_users",
  "credentials",
  "access_tokens",
  "audit_events",
  "backends",
  "triggers",
  "executions",
  "deliveries",
  "attempts",
];

/** The tables that a restore starts afresh. */
export const TRANSIENT_TABLES = [
  "migrations",
  "revocation_counter",
  "revocations",
  "replicas",
  "installation",
];

/** Ids are version 7 UUIDs, so their order is the order of creation, and lists page by id alone. */
interface Resource {
  id: string;
  createdAt: Generated<Date>;
}

export interface Tables {
  migrations: { version: number };
  tenants: Resource & { name: string };
  machineUsers: Resource & {
    tenantId: string;
    name: string;
    username: string;
    usernameKey: string;
    enabled: Generated<boolean>;
    scopes: Generated<string[]>;
    expiresAt: Date | null;
  };
  credentials: Resource & {
    machineUserId: string;
    name: Generated<string>;
    tokenHash: string | null;
    tokenPrefix: string | null;
    passwordHash: string | null;
    expiresAt: Date | null;
    lastUsedAt: Date | null;
  };
  accessTokens: Resource & {
    tenantId: string | null;
    name: string;
    role: Role;
    tokenHash: string;
    tokenPrefix: string;
    expiresAt: Date | null;
    lastUsedAt: Date | null;
  };
  /** pg reads a bigint as text and PGlite as a number. */
  revocationCounter: { last: string | number };
  revocations: { seq: string | number; subject: string };
  replicas: { id: string; seen: string | number; heldUntil: Date; beat: string | number };
  installation: { secret: string };
  auditEvents: Resource & {
    tenantId: string | null;
    actorType: string;
    actorId: string | null;
    actorName: string;
    action: string;
    resourceType: string;
    resourceId: string;
    resourceName: string;
    fields: string[];
  };
  backends: Resource & {
    tenantId: string;
    machineUserId: string;
    name: string;
    callbackUrl: string;
    description: string;
    disabledReason: "gone" | "operator" | null;
    secret: string;
    previousSecret: string | null;
    previousSecretEndsAt: Date | null;
  };
  triggers: Resource & {
    tenantId: string;
    name: string;
    cron: string;
    timeZone: string;
    runKey: string;
    description: string;
    payload: string;
    backendIds: string[];
    enabled: boolean;
    nextRunAt: Date | null;
  };
  executions: Resource & {
    triggerId: string;
    tenantId: string;
    triggerName: string;
    runKey: string;
    payload: string;
    source: "schedule" | "manual";
    scheduledAt: Date;
    idempotencyKey: string | null;
  };
  deliveries: {
    id: string;
    executionId: string;
    backendId: string;
    backendName: string;
    status: "pending" | "succeeded" | "failed";
    attemptCount: number;
    nextAttemptAt: Date | null;
    takenUntil: Date | null;
  };
  attempts: {
    deliveryId: string;
    number: number;
    startedAt: Date;
    durationMs: number;
    statusCode: number | null;
    responseBody: string;
    error: string;
  };
}
