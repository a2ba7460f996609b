import type { Command } from "commander";
import { BackendSchema } from "../../../gen/manager/v1/backend_pb.js";
import { maskOf } from "../arguments.js";
import { allPages } from "../pages.js";
import { readToken } from "../prompt.js";
import { remote, type Session } from "../session.js";

interface Changes {
  name?: string;
  callbackUrl?: string;
  description?: string;
  enabled?: boolean;
  callbackToken?: boolean;
}

async function update({ client, output, find }: Session, which: string, changes: Changes) {
  const { callbackUrl, callbackToken: hasToken, ...others } = changes;
  const updateMask = maskOf({ ...others, callback_url: callbackUrl, callback_token: hasToken });
  const callbackToken = hasToken ? await readToken() : undefined;
  const request = { id: await find.backend(which), updateMask, callbackUrl, callbackToken, ...others };
  output.one(BackendSchema, (await client.backends.updateBackend(request)).backend);
}

export function addBackend(program: Command): void {
  const backend = program
    .command("backend")
    .description("manage the backends that machine users have registered");

  backend
    .command("list")
    .description("list a tenant's backends")
    .option("--machine-user <user>", "only this machine user's")
    .action(
      remote(async ({ client, output, find }, { machineUser }: { machineUser?: string }) => {
        const filter = {
          tenantId: await find.currentTenant(),
          machineUserId: machineUser && (await find.machineUser(machineUser)),
        };
        const backends = await allPages("backends", (page) =>
          client.backends.listBackends({ ...page, ...filter }),
        );
        output.list(BackendSchema, backends, [
          "id",
          "name",
          "callbackUrl",
          "enabled",
          "disabledReason",
          "failingSince",
        ]);
      }),
    );

  backend
    .command("get <backend>")
    .description("show a backend")
    .action(
      remote(async ({ client, output, find }, which: string) => {
        output.one(
          BackendSchema,
          (await client.backends.getBackend({ id: await find.backend(which) })).backend,
        );
      }),
    );

  backend
    .command("update <backend>")
    .description("change a backend")
    .option("--name <name>", "its new name")
    .option("--callback-url <url>", "its new URL")
    .option("--description <text>", "what it is for")
    .option("--callback-token", "read a Bearer token for its callbacks from a prompt or standard input")
    .option("--no-callback-token", "send no such token")
    .action(remote(update));

  backend
    .command("enable <backend>")
    .description("call a backend again")
    .action(remote((session, which: string) => update(session, which, { enabled: true })));

  backend
    .command("disable <backend>")
    .description("stop calling a backend")
    .action(remote((session, which: string) => update(session, which, { enabled: false })));

  backend
    .command("delete <backend>")
    .description("delete a backend")
    .action(
      remote(async ({ client, find, remove }, which: string) => {
        await remove(`the backend "${which}"`, await find.backend(which), client.backends.deleteBackend);
      }),
    );
}
