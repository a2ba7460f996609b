import type { Command } from "commander";
import {
  CreateMachineUserResponseSchema,
  ImportMachineUsersResponseSchema,
  MachineUserSchema,
} from "../../../gen/manager/v1/machine_user_pb.js";
import { collect, EXPIRES, expiryOf, maskOf, readTextFile } from "../arguments.js";
import { allPages } from "../pages.js";
import { readPassword } from "../prompt.js";
import { remote } from "../session.js";
import { addCredentialCommands, PASSWORD } from "./credential.js";

interface Flags {
  name?: string;
  username?: string;
  scope?: string[];
  expires?: string;
  password?: boolean;
  disabled?: boolean;
}

export function addMachineUser(program: Command): void {
  const user = program.command("machine-user").description("manage machine users and their credentials");

  user
    .command("create <username>")
    .description("create a machine user, with a token unless --password is given")
    .option("--name <name>", "a label for people (default: the username)")
    .option("--scope <scope>", "a scope; repeat for more", collect)
    .option(...EXPIRES)
    .option(...PASSWORD)
    .option("--disabled", "create it disabled")
    .action(
      remote(async ({ client, output, find }, username: string, flags: Flags) => {
        const reply = await client.machineUsers.createMachineUser({
          tenantId: await find.currentTenant(),
          username,
          name: flags.name ?? username,
          scopes: flags.scope,
          enabled: !flags.disabled,
          expiresAt: expiryOf(flags.expires),
          hashedKey: flags.password ? await readPassword() : "",
        });
        output.withToken(CreateMachineUserResponseSchema, reply, reply.generatedToken);
      }),
    );

  user
    .command("import <file>")
    .description(
      "create machine users from an htpasswd file of bcrypt hashes, all or none; - is standard input",
    )
    .action(
      remote(async ({ client, output, find }, file: string) => {
        const request = { tenantId: await find.currentTenant(), htpasswd: await readTextFile(file) };
        output.one(ImportMachineUsersResponseSchema, await client.machineUsers.importMachineUsers(request));
      }),
    );

  user
    .command("list")
    .description("list a tenant's machine users")
    .option("--name <name>", "only those with this name")
    .action(
      remote(async ({ client, output, find }, { name }: Flags) => {
        const tenantId = await find.currentTenant();
        const users = await allPages("machineUsers", (page) =>
          client.machineUsers.listMachineUsers({ ...page, tenantId, name }),
        );
        output.list(MachineUserSchema, users, [
          "id",
          "username",
          "name",
          "enabled",
          "scopes",
          "tokenPrefix",
          "expiresAt",
        ]);
      }),
    );

  user
    .command("get <user>")
    .description("show a machine user, by username, name or id")
    .action(
      remote(async ({ client, output, find }, which: string) => {
        const { machineUser } = await client.machineUsers.getMachineUser({
          id: await find.machineUser(which),
        });
        output.one(MachineUserSchema, machineUser);
      }),
    );

  user
    .command("update <user>")
    .description("change a machine user")
    .option("--name <name>", "its new label")
    .option("--username <username>", "its new username")
    .option(
      "--scope <scope>",
      'its scopes, in place of the present ones; repeat for more, or "" for none',
      collect,
    )
    .option(...EXPIRES)
    .action(
      remote(
        async (
          { client, output, find },
          which: string,
          { name, username, scope: scopes, expires }: Flags,
        ) => {
          const updateMask = maskOf({ name, username, scopes, expires_at: expires });
          const changes = { updateMask, name, username, scopes, expiresAt: expiryOf(expires) };
          const { machineUser } = await client.machineUsers.updateMachineUser({
            id: await find.machineUser(which),
            ...changes,
          });
          output.one(MachineUserSchema, machineUser);
        },
      ),
    );

  for (const enabled of [true, false]) {
    user
      .command(`${enabled ? "enable" : "disable"} <user>`)
      .description(`${enabled ? "accept" : "refuse"} a machine user's credentials from now on`)
      .action(
        remote(async ({ client, output, find }, which: string) => {
          const { machineUser } = await client.machineUsers.updateMachineUser({
            id: await find.machineUser(which),
            enabled,
          });
          output.one(MachineUserSchema, machineUser);
        }),
      );
  }

  user
    .command("delete <user>")
    .description("delete a machine user with its credentials and backends")
    .action(
      remote(async ({ client, find, remove }, which: string) => {
        await remove(
          `the machine user "${which}"`,
          await find.machineUser(which),
          client.machineUsers.deleteMachineUser,
        );
      }),
    );

  addCredentialCommands(user);
}
