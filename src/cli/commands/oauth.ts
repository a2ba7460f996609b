import type { Command } from "commander";
import { RotateSigningKeyResponseSchema } from "../../../gen/manager/v1/system_pb.js";
import { ApiError } from "../../core/errors.js";
import { print, printJson } from "../output.js";
import { needsNewerServer, serverInfo } from "../server-info.js";
import { remote } from "../session.js";

export function addOAuth(program: Command): void {
  const oauth = program.command("oauth").description("show the OAuth issuer, and rotate its signing key");

  oauth
    .command("issuer")
    .description("print a tenant's issuer URL; its token endpoint is that and /token")
    .action(
      remote(async ({ client, output, find }) => {
        const info = await serverInfo(client);
        if (!info) throw needsNewerServer("OAuth");
        if (!info.oauthUrl) throw new ApiError("FAILED_PRECONDITION", "MANAGER_OAUTH is off");
        const issuer = `${info.oauthUrl}/${await find.currentTenant()}`;
        if (output.asJson) printJson({ issuer });
        else print(issuer);
      }),
    );

  oauth
    .command("rotate-key")
    .description("sign OAuth tokens with the next key from now on")
    .option("--now", "also end every token that the old key signed")
    .action(
      remote(async ({ client, output, confirm }, { now }: { now?: boolean }) => {
        if (now) await confirm("end every OAuth token of every tenant");
        output.one(RotateSigningKeyResponseSchema, await client.system.rotateSigningKey({ now }));
      }),
    );
}
