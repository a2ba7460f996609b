import { readFileSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";
import { create, toBinary } from "@bufbuild/protobuf";
import { encodeEnvelope } from "@connectrpc/connect/protocol";
import { ValidateMachineUserRequestSchema as Validate } from "../../dist/gen/manager/v1/auth_pb.js";
import { restClient } from "../support/api.js";
import { h2loadOn, wrkOn } from "./generators.js";
import { drive, GRPC, httpRequest, loadOn } from "./load.js";
import { compare, report } from "./report.js";
import { inParallel, installPeers, PASSWORD, seed, VALID, validateRequest } from "./setup.js";

const IN_PLAY = 10_000;
const SERVICE = "/manager.v1.AuthService";
const OK = /^HTTP\/1.1 200/;

export async function warmServer(stage, options) {
  const server = await stage.manager({}, options?.main);
  const { tokens } = await seed(server, IN_PLAY, options);
  await inParallel(IN_PLAY, 32, (index) => server.check(tokens[index]));
  const validations = tokens.map((token, index) => validateRequest(`user-${index}`, token));
  return { server, tokens, validations, validate: loadOn(server.url, validations, VALID) };
}

export async function checks(stage) {
  const { server, tokens, validations } = await warmServer(stage);
  const { url } = server;
  const bare = await stage.rival("bare");
  const withBearer = (line, more = "") =>
    tokens.map((token) => httpRequest(line, `${more}Authorization: Bearer ${token}`));
  const barePost = await wrkOn(stage, bare, validations, VALID);
  const bareGet = await wrkOn(stage, bare, withBearer("GET /api/machine/check"), VALID);

  await compare("REST validate / bare", await wrkOn(stage, url, validations, VALID), barePost, 0.7);
  await compare(
    "REST check / bare",
    await wrkOn(stage, url, withBearer("GET /api/machine/check"), OK),
    bareGet,
    0.7,
  );
  await compare(
    "forward-auth / bare",
    await wrkOn(stage, url, withBearer("GET /api/forward-auth"), OK),
    bareGet,
    0.7,
  );

  const messages = messagesOf(tokens);
  const connect =
    "Content-Type: application/proto\r\nConnect-Protocol-Version: 1\r\nConnect-Timeout-Ms: 5000";
  const connectValidations = messages.map((message) =>
    httpRequest(`POST ${SERVICE}/ValidateMachineUser`, connect, message),
  );
  const connectChecks = withBearer(`POST ${SERVICE}/CheckMachineAuth`, `${connect}\r\nContent-Length: 0\r\n`);
  await compare(
    "Connect validate / bare",
    await wrkOn(stage, url, connectValidations, /^HTTP\/1.1 200.*-[0-9a-f]{12}$/s),
    barePost,
    0.5,
  );
  await compare("Connect check / bare", await wrkOn(stage, url, connectChecks, OK), bareGet, 0.5);
}

export const messagesOf = (tokens) =>
  tokens.map((token, index) => toBinary(Validate, create(Validate, { username: `user-${index}`, token })));

export async function grpc(stage) {
  const { server, tokens } = await warmServer(stage);
  const [message] = messagesOf(tokens.slice(0, 1));
  const on = (url, headers, body) => h2loadOn(stage, `${url}${SERVICE}/ValidateMachineUser`, headers, body);
  const theirs = await on(await stage.rival("grpc-js"), GRPC, encodeEnvelope(0, message));
  await compare(
    "gRPC validate / grpc-js, fixed reply",
    await on(server.url, GRPC, encodeEnvelope(0, message)),
    theirs,
    1,
  );
  const connect = {
    "content-type": "application/proto",
    "connect-protocol-version": "1",
    "connect-timeout-ms": "5000",
  };
  await compare(
    "Connect over HTTP/2 / grpc-js, fixed reply",
    await on(server.url, connect, message),
    theirs,
    1,
  );
}

export async function limits(stage) {
  const server = await stage.manager();
  const { id: tenantId } = await server.tenant();
  async function callers(rateLimit) {
    const requests = [];
    await inParallel(1000, 8, async () => {
      const { username, token } = await server.machineUser({ tenantId, rateLimit });
      requests.push(validateRequest(username, token));
    });
    return requests;
  }
  const [free, limited] = [await callers(), await callers({ requests: 1e9, windowSeconds: 3600 })];
  for (const count of [1, 1000]) {
    const [ours, theirs] = [limited, free].map((requests) =>
      loadOn(server.url, requests.slice(0, count), VALID),
    );
    await compare(`a high limit / none, ${count} in play`, ours, theirs, 0.85);
  }
}

export async function embedded(stage) {
  const server = await stage.manager({ DATABASE_URL: "" });
  const memoryOf = ({ child }, field) =>
    Math.round(
      Number(new RegExp(`${field}:\\s+(\\d+)`).exec(readFileSync(`/proc/${child.pid}/status`, "utf8"))[1]) *
        1.024e-3,
    );
  await sleep(10_000);
  const [peak, idle] = [memoryOf(server, "VmHWM"), memoryOf(server, "VmRSS")];
  report(
    "embedded store's first start, resident MB",
    `peak ${peak}, then idle ${idle}`,
    "500 and 280",
    peak <= 500 && idle <= 280,
  );
  const { id: tenantId } = await server.tenant();
  const validations = [];
  await inParallel(IN_PLAY, 4, async () => {
    const { username, token } = await server.machineUser({ tenantId });
    validations.push(validateRequest(username, token));
  });
  const bare = loadOn(await stage.rival("bare"), validations, VALID);
  await compare("REST validate, embedded store / bare", loadOn(server.url, validations, VALID), bare, 0.7);
}

export async function passwords(stage) {
  const { server, tokens, validate } = await warmServer(stage, { passwords: true });
  await inParallel(IN_PLAY, 16, (index) => server.validate(`user-${index}`, PASSWORD));
  const verified = tokens.map((_, index) => validateRequest(`user-${index}`, PASSWORD));
  await compare("verified password / token", loadOn(server.url, verified, VALID), validate, 0.9);

  // Every guess is new. Half are at one real username, and half at usernames never seen before.
  let guesses = 0;
  const next = () => validateRequest(++guesses % 2 ? "user-0" : `unknown-${guesses}`, `guess ${guesses}`);
  const flood = { url: server.url, next, expected: /^HTTP\/1.1 (429|200.*"valid":false)/s, connections: 256 };
  const duringFlood = async (seconds) => (await Promise.all([validate(seconds), drive(flood, seconds)]))[0];
  await compare("tokens in a password flood / quiet", duringFlood, validate, 0.5, 5);
}

export async function betterAuth(stage) {
  await installPeers();
  const { server, tokens, validate } = await warmServer(stage);
  const url = await stage.rival("better-auth", await stage.database());
  const requests = [];
  await inParallel(IN_PLAY, 8, async () =>
    requests.push(validateRequest("user", (await restClient(url).post("/", { create: true })).key)),
  );
  const theirs = loadOn(url, requests, VALID);
  await compare("REST validate / @better-auth/api-key", validate, theirs, 15);
  for (const [name, path] of [
    ["REST check", "machine/check"],
    ["forward-auth", "forward-auth"],
  ]) {
    const ours = tokens.map((token) => httpRequest(`GET /api/${path}`, `Authorization: Bearer ${token}`));
    await compare(`${name} / @better-auth/api-key`, loadOn(server.url, ours, OK), theirs, 15, 3);
  }
}
