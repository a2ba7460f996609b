import type { Command } from "commander";
import {
  CreateCredentialResponseSchema,
  CredentialSchema,
  RotateMachineUserTokenResponseSchema,
} from "../../../gen/manager/v1/credential_pb.js";
import { EXPIRES, expiryOf, secondsOf } from "../arguments.js";
import { readPassword } from "../prompt.js";
import { remote } from "../session.js";

export const PASSWORD = [
  "--password",
  "read a password or bcrypt hash from a prompt or standard input",
] as const;

interface Flags {
  name?: string;
  expires?: string;
  password?: boolean;
  grace?: number;
}

export function addCredentialCommands(user: Command): void {
  user
    .command("rotate <user>")
    .description("generate a new token, and end the older ones")
    .option(
      "--grace <duration>",
      "how long the older tokens keep working, such as 1h (default: not at all)",
      secondsOf,
    )
    .option(...EXPIRES)
    .action(
      remote(async ({ client, output, find }, which: string, { grace, expires }: Flags) => {
        const reply = await client.credentials.rotateMachineUserToken({
          machineUserId: await find.machineUser(which),
          graceSeconds: grace,
          expiresAt: expiryOf(expires),
        });
        output.withToken(RotateMachineUserTokenResponseSchema, reply, reply.generatedToken);
      }),
    );

  user
    .command("credentials <user>")
    .description("list a machine user's tokens and passwords")
    .action(
      remote(async ({ output, find }, which: string) => {
        const columns = ["id", "kind", "name", "tokenPrefix", "expiresAt", "lastUsedAt"];
        output.list(CredentialSchema, await find.credentialsOf(await find.machineUser(which)), columns);
      }),
    );

  user
    .command("add-credential <user>")
    .description("give a machine user one more token, or a password")
    .option("--name <name>", "a label for people")
    .option(...EXPIRES)
    .option(...PASSWORD)
    .action(
      remote(async ({ client, output, find }, which: string, { name, expires, password }: Flags) => {
        const reply = await client.credentials.createCredential({
          machineUserId: await find.machineUser(which),
          name,
          expiresAt: expiryOf(expires),
          hashedKey: password ? await readPassword() : "",
        });
        output.withToken(CreateCredentialResponseSchema, reply, reply.generatedToken);
      }),
    );

  user
    .command("revoke <user> <credential>")
    .description("delete one credential, by name, token prefix or id")
    .action(
      remote(async ({ client, find, remove }, which: string, credential: string) => {
        const id = await find.credential(await find.machineUser(which), credential);
        await remove(`the credential ${id} of "${which}"`, id, client.credentials.deleteCredential);
      }),
    );
}
