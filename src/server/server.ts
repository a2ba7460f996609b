import { setTimeout as sleep } from "node:timers/promises";
import { createAuthenticator } from "../auth/authenticator.js";
import { openStore } from "../db/open.js";
import { accessTokenService } from "../features/access-tokens/service.js";
import { auditService } from "../features/audit/service.js";
import { backendService } from "../features/backends/service.js";
import { createVault } from "../features/backends/vault.js";
import { serveBackups } from "../features/backup/socket.js";
import { authService } from "../features/checks/service.js";
import { credentialService } from "../features/machine-users/credential-service.js";
import { machineUserService } from "../features/machine-users/service.js";
import { tenantService } from "../features/tenants/service.js";
import { openQueue } from "../features/triggers/delivery/queue.js";
import { createSender } from "../features/triggers/delivery/sender.js";
import { startWorker } from "../features/triggers/delivery/worker.js";
import { executionService } from "../features/triggers/execution-service.js";
import { startScheduler } from "../features/triggers/scheduler.js";
import { triggerService } from "../features/triggers/service.js";
import { createCallPath } from "../transport/call.js";
import { listen } from "../transport/http/listener.js";
import { createRouter } from "../transport/router.js";
import { writeNote } from "./data-dir.js";
import { startHousekeeping } from "./housekeeping.js";
import { createLog, logCall } from "./log.js";
import { createMetrics } from "./metrics.js";
import { prepareDatabase } from "./prepare.js";
import { readSettings, type ServerOptions, type Settings } from "./settings.js";

const services = [
  authService,
  tenantService,
  machineUserService,
  credentialService,
  accessTokenService,
  backendService,
  triggerService,
  executionService,
  auditService,
];

export interface Server {
  url: string;
  /** The id of the tenant `default`, if this start created it. */
  newTenantId: string | undefined;
  /** Finishes the calls in flight, then lets go of everything. */
  stop(): Promise<void>;
}

type Defer = (cleanUp: () => Promise<unknown>) => void;

export async function startServer(options: ServerOptions = {}): Promise<Server> {
  const cleanUps: (() => Promise<unknown>)[] = [];
  let stopping: Promise<void> | undefined;
  const stop = () => {
    stopping ??= (async () => {
      for (const cleanUp of cleanUps.reverse()) await cleanUp();
    })();
    return stopping;
  };
  try {
    return { ...(await wire(readSettings(options), (cleanUp) => cleanUps.push(cleanUp))), stop };
  } catch (error) {
    await stop();
    throw error;
  }
}

/** Starts each part after those that it needs. They stop in the reverse order. */
async function wire(settings: Settings, defer: Defer) {
  const log = createLog(settings.logLevel);
  const vault = createVault(settings.encryptionKey ?? []);
  const allow = settings.callbackAllow;

  const store = await openStore(settings);
  defer(store.close);
  const { db } = store;
  const newTenantId = await prepareDatabase(store.bulk, vault, settings);
  const queue = await openQueue(store, settings.callbackTimeout);

  const auth = createAuthenticator({ store, cacheSize: settings.cacheSize, log });
  defer(auth.stop);
  const metrics = createMetrics(store, auth);

  const sender = createSender({ allow, vault, timeoutMs: settings.callbackTimeout });
  const { retrySchedule } = settings;
  const worker = startWorker({ db, queue, sender, retrySchedule, onAttempt: metrics.observeAttempt, log });
  const onQueued = worker.wake;
  const loops = [
    worker,
    startScheduler({ db, queue, onQueued, log }),
    startHousekeeping(store, settings, log),
  ];
  defer(() => Promise.all(loops.map((loop) => loop.stop())));
  if (!store.shared) defer(await serveBackups(db, settings.dataDir, log));

  let draining = false;
  const readiness = {
    isDraining: () => draining,
    isReady: async () =>
      !draining &&
      auth.lease.renew().then(
        () => true,
        () => false,
      ),
  };
  const calls = createCallPath(auth, (call) => {
    metrics.observeCall(call);
    logCall(log, call);
  });
  const implementations = services.map((service) => service({ store, auth, vault, allow, queue, onQueued }));
  const router = createRouter({ implementations, calls, readiness, metrics: metrics.registry, log });

  const { url, close } = await listen(settings, router);
  defer(async () => {
    log.info("stopping");
    draining = true;
    await sleep(settings.drainDelay);
    if (!(await close())) log.warn("calls or connections were cut off at the deadline");
  });
  await writeNote(settings.dataDir, "url", url).catch((err) =>
    log.debug({ err }, "the address was not saved for the CLI"),
  );
  log.info({ url, store: store.shared ? "postgres" : "embedded" }, "listening");
  return { url, newTenantId };
}
