export {
  type ClientOptions,
  createManagerClient,
  flushUsage,
  type ManagerClient,
  reasonOf,
} from "./client.js";
export { requireMachineUser } from "./middleware.js";
export type { GuardOptions, Requirements } from "./requirements.js";
export { authenticate, type Identity, type Refusal, type Verdict } from "./verdict.js";
