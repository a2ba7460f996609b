import { randomBytes } from "node:crypto";
import { once } from "node:events";
import { createServer, type IncomingMessage } from "node:http";
import { type AddressInfo, isIPv6 } from "node:net";
import type { Command } from "commander";
import { Webhook } from "standardwebhooks";
import { reasonOf } from "../../client/index.js";
import { invalid, messageOf } from "../../core/errors.js";
import { readBody } from "../../transport/http/body.js";
import { expiryOf } from "../arguments.js";
import { print, printJson, tell } from "../output.js";
import { remote, type Session } from "../session.js";

export function addListen(program: Command): void {
  program
    .command("listen")
    .description("register a temporary local backend, and print each verified callback")
    .option("--host <address>", "an address of this machine that the server can reach", "127.0.0.1")
    .option("--port <port>", "the port to listen on (default: a free one)")
    .action(remote(listen));
}

async function listen(session: Session, { host, port }: { host: string; port?: string }): Promise<void> {
  const { client, find, output } = session;
  const interrupted = new Promise((resolve) =>
    process.on("SIGINT", resolve).on("SIGTERM", resolve).on("SIGHUP", resolve),
  );
  const tenantId = await find.currentTenant();
  const receiver = createServer().listen(Number(port ?? 0), host);
  await once(receiver, "listening");
  try {
    const name = `listen-${randomBytes(4).toString("hex")}`;
    // The expiry stops its callbacks if this process is killed before it can clean up.
    const user = await client.machineUsers.createMachineUser({
      tenantId,
      name,
      username: name,
      expiresAt: expiryOf("1d"),
    });
    try {
      const callbackUrl = `http://${isIPv6(host) ? `[${host}]` : host}:${(receiver.address() as AddressInfo).port}/`;
      const webhook = register(session, user.generatedToken, name, callbackUrl);
      receiver.on("request", async (request, response) => {
        const accepted = await show(request, webhook, output.asJson);
        response.writeHead(accepted ? 204 : 401).end();
      });
      await webhook;
      tell(`Listening at ${callbackUrl} as the backend ${name}. Fire a trigger; Ctrl-C stops.`);
      await interrupted;
    } finally {
      await client.machineUsers.deleteMachineUser({ id: user.machineUser?.id });
    }
  } finally {
    receiver.close().closeAllConnections();
  }
}

async function register(
  { client }: Session,
  token: string,
  name: string,
  callbackUrl: string,
): Promise<Webhook> {
  const asMachine = { headers: { authorization: `Bearer ${token}` } };
  const { id } = await client.backends.registerBackend({ name, callbackUrl }, asMachine).catch((error) => {
    if (reasonOf(error) !== "INVALID_REQUEST") throw error;
    const host = new URL(callbackUrl).hostname.replace(/[[\]]/g, "");
    throw invalid(
      `The server may not call ${host}, which is not public. Restart it with MANAGER_CALLBACK_ALLOW=${host}`,
    );
  });
  return new Webhook((await client.backends.getSigningSecret({ id }, asMachine)).secret);
}

async function show(request: IncomingMessage, webhook: Promise<Webhook>, oneLine: boolean): Promise<boolean> {
  try {
    const body = await readBody(request, 1024 * 1024);
    const callback = (await webhook).verify(body, request.headers as Record<string, string>);
    if (oneLine) print(JSON.stringify(callback));
    else printJson(callback);
    return true;
  } catch (error) {
    tell(`Refused a request: ${messageOf(error)}`);
    return false;
  }
}
