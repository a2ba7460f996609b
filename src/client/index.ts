export { createManagerClient, flushUsage, type ManagerClient, reasonOf } from "./client.js";
export { requireMachineUser } from "./middleware.js";
export type { ClientOptions, GuardOptions, Requirements } from "./options.js";
export {
  authenticate,
  type HttpRefusal as Refusal,
  type MachineIdentity as Identity,
  type Verdict,
} from "./verdict.js";
