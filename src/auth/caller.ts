import type { RateLimit } from "../../gen/manager/v1/machine_user_pb.js";
import { ApiError } from "../core/errors.js";
import { equalsIfGiven } from "../db/filters.js";
import type { Counts, Role } from "../db/tables.js";

interface Authenticated {
  /** The token or password that was presented. */
  credentialId: string;
  /** Milliseconds since the epoch, or Infinity. */
  expiresAt: number;
  /** When a use of the credential was last noted, in the same unit. */
  lastUsedAt: number;
  /** Whether it is in the cache, and so untouched by every revocation that the lease has read. */
  isCached: boolean;
}

export interface Machine extends Authenticated {
  type: "machine_user";
  id: string;
  username: string;
  tenantId: string;
  tenantName: string;
  /** Whether another tenant's name differs in case alone. Looked up when it first matters. */
  tenantHasNamesake?: boolean;
  scopes: string[];
  enabled: boolean;
  rateLimit: RateLimit | undefined;
  /** Where its checks are being counted. Finding that anew would cost a fortieth of each. */
  tally: (Counts & { isOpen: boolean }) | undefined;
}

/** The holder of a personal access token. */
export interface Operator extends Authenticated {
  type: "personal_access_token";
  id: string;
  name: string;
  role: Role;
  /** Null for a token that reaches every tenant. */
  tenantId: string | null;
}

export type Identity = Machine | Operator;

/** A public RPC has no caller. */
export type Caller = Identity | undefined;

export function asMachine(caller: Caller): Machine {
  if (caller?.type === "machine_user") return caller;
  throw new ApiError("FORBIDDEN", "This needs a machine user's credentials, not a personal access token");
}

export function asOperator(caller: Caller): Operator {
  if (caller?.type === "personal_access_token") return caller;
  throw new ApiError("FORBIDDEN", "This needs a personal access token, not a machine user's credentials");
}

/** The SQL condition that keeps an operator inside its tenant. */
export const inReach = (caller: Caller, column = "tenantId") =>
  equalsIfGiven(column, asOperator(caller).tenantId);
