import { connect } from "node:net";
import { setTimeout as sleep } from "node:timers/promises";
import { generateToken } from "../../dist/src/auth/tokens.js";
import { wrkOn } from "./generators.js";
import { httpRequest } from "./load.js";
import { compare, percentile, report } from "./report.js";
import { inParallel, seed } from "./setup.js";

const OK = /^HTTP\/1.1 200/;
const portOf = (url) => new URL(url).port;

async function withTokens(stage) {
  const server = await stage.manager();
  const { tenantId, tokens } = await seed(server, 1000);
  return {
    server,
    tenantId,
    requests: tokens.map((token) => httpRequest("GET /", `Authorization: Bearer ${token}`)),
  };
}

export async function middleware(stage) {
  const { server, tenantId, requests } = await withTokens(stage);
  const { url } = await stage.guarded({ baseUrl: server.url });
  const unguarded = await wrkOn(stage, (await stage.guarded()).url, requests, OK);
  const row = async (name, target, sent, expected = OK, at = url) =>
    compare(`${name} / unguarded`, await wrkOn(stage, at, sent, expected), unguarded, target);
  const requestOf = ({ token }) => httpRequest("GET /", `Authorization: Bearer ${token}`);
  const limited = (requests) =>
    server.machineUser({ tenantId, rateLimit: { requests, windowSeconds: 86_400 } });

  await row("behind the middleware", 0.7, requests);
  const inBursts = await stage.script("../support/guarded-server.js", ["null", '{"inBursts": true}']);
  await compare(
    "the same / unguarded, replying in bursts",
    await wrkOn(stage, url, requests, OK),
    await wrkOn(stage, inBursts.url, requests, OK),
  );
  const callers = [];
  await inParallel(200, 4, async () => callers.push(await limited(100_000_000)));
  await row("200 callers within high limits", 0.7, callers.map(requestOf));
  const flooder = await limited(1);
  await server.validate(flooder.username, flooder.token);
  await row("one caller far over its limit", 0.6, [requestOf(flooder)], /^HTTP\/1.1 429/);
  const strangers = Array.from({ length: 1000 }, () => ({ token: generateToken("muser_") }));
  await row("bad tokens", 0.22, strangers.map(requestOf), /^HTTP\/1.1 401/);
  await row(
    "with cacheSize 0",
    0.2,
    requests,
    OK,
    (await stage.guarded({ baseUrl: server.url, cacheSize: 0 })).url,
  );
}

export async function nginx(stage) {
  const { server, tenantId, requests } = await withTokens(stage);
  const ports = { 3000: portOf(await stage.rival("bare")), 8080: portOf(server.url) };
  // Both keep their connections to the upstream, as a tuned nginx would.
  const tuned = (text) =>
    `upstream app { server 127.0.0.1:3000; keepalive 32; }\n${text}`
      .replace("http://127.0.0.1:3000", "http://app")
      .replace("tenant=default&scope=orders", `tenant=${tenantId}`);
  const [ours, alone] = [
    await stage.nginx(ports, tuned),
    await stage.nginx(ports, (text) => tuned(text).replace("auth_request /_auth;", "")),
  ];
  await compare(
    "nginx with forward-auth / nginx alone",
    await wrkOn(stage, ours, requests, OK),
    await wrkOn(stage, alone, requests, OK),
  );
}

/** Each of 1,000 connections asks for the log's tail 100 ms after its last answer, as a busy proxy does. */
export async function leases(stage) {
  const server = await stage.manager();
  const { cursor } = await server.as().post("/api/lease/renew", {});
  const body = Buffer.from(`\n${String.fromCharCode(cursor.length)}${cursor}`);
  const request = httpRequest(
    "POST /manager.v1.AuthService/RenewLease",
    "Content-Type: application/proto",
    body,
  );
  let waits = [];
  const sockets = Array.from({ length: 1000 }, (_, index) => {
    const socket = connect({ port: portOf(server.url), host: "127.0.0.1", noDelay: true });
    let sentAt;
    const ask = () => {
      sentAt = performance.now();
      if (!socket.destroyed) socket.write(request);
    };
    setTimeout(ask, 500 + index / 10);
    return socket.on("data", (reply) => {
      if (!OK.test(reply)) throw new Error(`Unexpected reply:\n${reply}`);
      waits.push(performance.now() - sentAt);
      setTimeout(ask, 100);
    });
  });
  await sleep(5000);
  const cpu = () => server.metric("process_cpu_seconds_total");
  const before = await cpu();
  waits = [];
  await sleep(10_000);
  const [rate, p99, share] = [waits.length / 10, percentile(waits, 0.99), ((await cpu()) - before) / 10];
  for (const socket of sockets) socket.destroy();
  report(
    "1,000 proxies renewing",
    `${Math.round(rate)}/s, ${share.toFixed(2)} of a core, 99% within ${Math.ceil(p99)} ms`,
  );
}
