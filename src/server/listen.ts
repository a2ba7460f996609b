import { messageOf } from "../core/errors.js";
import { listen } from "../transport/http/listener.js";
import type { Settings } from "./read-settings.js";

/** Opens the port. An error says where the address came from, because some shells set HOST by themselves. */
export const listenAsSet = (settings: Settings, answer: Parameters<typeof listen>[1]) =>
  listen(settings, answer).catch((error) => {
    if (!error.syscall) throw error;
    const { host, port, sources } = settings;
    const cure = sources.host === "HOST" ? ". MANAGER_HOST wins over HOST" : "";
    throw new Error(
      `Cannot listen at ${host} (from ${sources.host}), PORT ${port} (from ${sources.port}): ${messageOf(error)}${cure}`,
    );
  });
