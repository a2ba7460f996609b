export { authenticate, authenticateRequest } from "./authenticate.js";
export { createManagerClient, flushUsage, type ManagerClient } from "./client.js";
export { requireMachineUser } from "./middleware.js";
export type { ClientOptions, GuardOptions, Requirements } from "./options.js";
export { reasonOf } from "./reason.js";
export type { HttpRefusal as Refusal, MachineIdentity as Identity, Verdict } from "./verdict.js";
