export { type ClientOptions, createManagerClient, type ManagerClient, reasonOf } from "./client.js";
export {
  authenticate,
  type Identity,
  type Refusal,
  type Requirements,
  requireMachineUser,
  type Verdict,
} from "./middleware.js";
