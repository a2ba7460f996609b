export type { ServerOptions } from "./read-settings.js";
export { type Server, startServer } from "./server.js";
