import { fromJson, type JsonValue } from "@bufbuild/protobuf";
import { ValueSchema } from "@bufbuild/protobuf/wkt";
import type { Command } from "commander";
import { TrustRuleSchema } from "../../../gen/manager/v1/trust_rule_pb.js";
import { ApiError, invalid } from "../../core/errors.js";
import { isObject } from "../../core/objects.js";
import { redactTokens } from "../../core/redact.js";
import { TRUST_PRESETS } from "../../core/trust-presets.js";
import { EXPIRES, expiryOf, jsonOf, LIMIT, type Limit } from "../arguments.js";
import { onlyMatch } from "../find.js";
import { tell } from "../output.js";
import { allPages } from "../pages.js";
import { remote, type Session } from "../session.js";

const PLATFORMS = ["github", "gitlab", "kubernetes"] as const;

interface Flags extends Partial<Record<(typeof PLATFORMS)[number], string>> {
  name?: string;
  branch?: string;
  issuer?: string;
  subject?: string;
  claims?: string;
  jwks?: string;
  jwksUrl?: string;
  expires?: string;
}

async function create(session: Session, which: string, flags: Flags) {
  const { client, output, find } = session;
  const [platform, other] = PLATFORMS.filter((each) => flags[each] !== undefined);
  if (other) throw invalid("Give only one of --github, --gitlab and --kubernetes");
  if (flags.branch !== undefined && platform !== "github" && platform !== "gitlab")
    throw invalid("--branch needs --github or --gitlab");
  const preset = platform ? TRUST_PRESETS[platform](`${flags[platform]}`, flags.branch) : {};
  const given = await jsonOf(flags.claims ?? "{}", "--claims");
  if (!isObject(given)) throw invalid("--claims must be a JSON object");
  const machineUserId = await find.machineUser(which);
  const { trustRule } = await client.trustRules.createTrustRule({
    machineUserId,
    name: flags.name ?? platform ?? "rule",
    issuer: flags.issuer ?? preset.issuer,
    subject: flags.subject ?? preset.subject,
    claims: fromJson(ValueSchema, { ...preset.claims, ...given } as JsonValue),
    jwks: flags.jwks === undefined ? undefined : fromJson(ValueSchema, await jsonOf(flags.jwks, "--jwks")),
    jwksUrl: flags.jwksUrl,
    expiresAt: expiryOf(flags.expires),
  });
  output.one(TrustRuleSchema, trustRule);
  const { machineUser } = await client.machineUsers.getMachineUser({ id: machineUserId });
  const { oauthUrl } = await client.system.getServerInfo({});
  if (oauthUrl && !output.asJson)
    tell(`\nThe platform's token must have the audience ${oauthUrl}/${machineUser?.tenantId}`);
}

export function addTrustRule(program: Command): void {
  const rule = program.command("trust-rule").description("let CI jobs and pods sign in without a secret");

  rule
    .command("create <user>")
    .description("let the holders of a platform's tokens act as a machine user")
    .option("--github <repository-id>", "GitHub Actions jobs of the repository with this numeric id")
    .option("--gitlab <project-id>", "GitLab jobs of the project with this numeric id, on a protected branch")
    .option("--kubernetes <namespace/name>", "pods with this service account; needs --issuer")
    .option("--branch <branch>", "the branch, for GitHub or GitLab (default: main)")
    .option("--name <name>", "a label for people (default: the platform)")
    .option("--issuer <url>", "the token's iss")
    .option("--subject <subject>", "the token's sub; * matches any text")
    .option("--claims <json>", "more claims to require: JSON, or @FILE")
    .option("--jwks <json>", "the issuer's public keys, if Manager cannot fetch them: JSON, or @FILE")
    .option("--jwks-url <url>", "where the issuer's keys are, if it has no discovery document")
    .option(...EXPIRES)
    .action(remote(create));

  const rulesOf = async ({ client, find }: Session, which: string, limit?: number) => {
    const machineUserId = await find.machineUser(which);
    return allPages(
      "trustRules",
      (page) => client.trustRules.listTrustRules({ ...page, machineUserId }),
      limit,
    );
  };

  rule
    .command("list <user>")
    .description("list a machine user's trust rules")
    .option(...LIMIT)
    .action(
      remote(async (session, which: string, { limit }: Limit) => {
        const columns = ["id", "name", "issuer", "lastUsedAt", "subject", "claims", "expiresAt"];
        session.output.list(TrustRuleSchema, await rulesOf(session, which, limit), columns);
      }),
    );

  rule
    .command("delete <user> <rule>")
    .description("delete a trust rule by name or id, and so end its OAuth tokens")
    .action(
      remote(async (session, which: string, name: string) => {
        const matches = (await rulesOf(session, which)).filter(
          (each) => each.id === name || each.name === name,
        );
        if (matches.length === 0)
          throw new ApiError("NOT_FOUND", `"${which}" has no trust rule "${redactTokens(name)}"`);
        await session.remove(
          `the trust rule "${name}"`,
          onlyMatch("trust rule", name, matches),
          session.client.trustRules.deleteTrustRule,
        );
      }),
    );
}
