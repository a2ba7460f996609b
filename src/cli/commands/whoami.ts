import type { Command } from "commander";
import { PersonalAccessTokenSchema } from "../../../gen/manager/v1/access_token_pb.js";
import { GetIdentityResponseSchema } from "../../../gen/manager/v1/auth_pb.js";
import { encodeJson } from "../../api/encode-json.js";
import { reasonOf } from "../../client/index.js";
import { printJson, printRecord } from "../output.js";
import { serverInfo } from "../server-info.js";
import { remote, type Session } from "../session.js";

async function identify({ client }: Session) {
  try {
    const { personalAccessToken = {} } = await client.accessTokens.getOwnAccessToken({});
    const info = await serverInfo(client);
    const release = { serverVersion: info?.version, serverSchema: info?.schema };
    return {
      ...release,
      kind: "personal access token",
      ...encodeJson(PersonalAccessTokenSchema, personalAccessToken),
    };
  } catch (error) {
    if (reasonOf(error) !== "FORBIDDEN") throw error;
    return {
      kind: "machine user",
      ...encodeJson(GetIdentityResponseSchema, await client.auth.getIdentity({})),
    };
  }
}

export function addWhoami(program: Command): void {
  program
    .command("whoami")
    .description("show which server and token the commands use")
    .action(
      remote(async (session) => {
        const record = { server: new URL(session.baseUrl).origin, ...(await identify(session)) };
        (session.output.asJson ? printJson : printRecord)(record);
      }),
    );
}
