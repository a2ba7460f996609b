import { basic, restClient } from "../support/api.js";
import { query } from "../support/postgres.js";
import { wrkOn } from "./generators.js";
import { httpRequest } from "./load.js";
import { compare, report } from "./report.js";
import { inParallel, installPeers, seed } from "./setup.js";

const OK = /^HTTP\/1.1 200/;
const FORM = "application/x-www-form-urlencoded";
const GRANT = "grant_type=client_credentials";
const post = (path, authorization, body) =>
  httpRequest(`POST ${path}`, `Authorization: ${authorization}\r\nContent-Type: ${FORM}`, body);
const tokenFrom = async (url, authorization) =>
  (await restClient(url, authorization).send("POST", "/token", GRANT, { "content-type": FORM })).body
    .access_token;

async function start(stage) {
  const server = await stage.manager({
    MANAGER_ENCRYPTION_KEY: "k".repeat(32),
    MANAGER_OAUTH_TOKEN_LIFE: "1h",
  });
  const { tenantId, tokens } = await seed(server, 1000);
  const [path, client] = [`/oauth/${tenantId}`, basic("user-0", tokens[0])];
  const issuing = await wrkOn(
    stage,
    server.url,
    [post(`${path}/token`, client, `${GRANT}&resource=https://api.test`)],
    OK,
  );
  return { server, tokens, path, client, issuing };
}

export async function oauth(stage) {
  await installPeers();
  const { server, tokens, path, client, issuing } = await start(stage);
  const [{ url: peer }, peerClient] = [
    await stage.script("oidc-provider.js", []),
    basic("bench", "bench-secret"),
  ];
  const theirs = await wrkOn(
    stage,
    peer,
    [post("/token", peerClient, `${GRANT}&resource=https://api.test`)],
    /access_token":"eyJ/,
  );
  await compare("issuing ES256 tokens / oidc-provider", issuing, theirs, 1.5);

  const issued = [];
  await inParallel(tokens.length, 8, async (index) =>
    issued.push(await tokenFrom(server.url + path, basic(`user-${index}`, tokens[index]))),
  );
  const ACTIVE = /"active":true/;
  await compare(
    "introspection / oidc-provider, opaque",
    await wrkOn(stage, server.url, [post(`${path}/introspect`, client, `token=${issued[0]}`)], ACTIVE),
    await wrkOn(
      stage,
      peer,
      [post("/token/introspection", peerClient, `token=${await tokenFrom(peer, peerClient)}`)],
      ACTIVE,
    ),
    2,
  );

  for (const [name, url, line] of [
    ["forward-auth", server.url, "GET /api/forward-auth"],
    ["middleware", (await stage.guarded({ baseUrl: server.url })).url, "GET /"],
  ]) {
    const load = (some) =>
      wrkOn(
        stage,
        url,
        some.map((token) => httpRequest(line, `Authorization: Bearer ${token}`)),
        OK,
      );
    await compare(`${name}, OAuth token / plain token`, await load(issued), await load(tokens), 0.9);
  }
}

export async function millionTokens(stage) {
  const { server, issuing } = await start(stage);
  const rows = async () => {
    const tables = await query(
      server.env.DATABASE_URL,
      "select tablename from pg_tables where schemaname = 'public'",
    );
    const counts = tables.map(({ tablename }) => `(select count(*) from ${tablename})`).join(" + ");
    return Number((await query(server.env.DATABASE_URL, `select ${counts} as total`))[0].total);
  };
  const [before, memory] = [await rows(), []];
  for (let total = 0; total < 1_000_000; ) {
    total += (await issuing(20)).rate * 20;
    memory.push(Math.round((await server.metric("process_resident_memory_bytes")) / 1e6));
  }
  const added = (await rows()) - before;
  report(
    "1,000,000 issued tokens",
    `${added} rows added; resident MB every 20 s: ${memory.join(" ")} `,
    "no rows",
    added === 0,
  );
}
