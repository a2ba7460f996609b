import { once } from "node:events";
import http2 from "node:http2";
import { gunzipSync, gzipSync } from "node:zlib";
import { create, toBinary } from "@bufbuild/protobuf";
import { encodeEnvelope } from "@connectrpc/connect/protocol";
import { expect, test } from "vitest";
import { AuthService } from "../../gen/manager/v1/auth_pb.js";
import { TenantService } from "../../gen/manager/v1/tenant_pb.js";
import { TriggerService } from "../../gen/manager/v1/trigger_pb.js";
import { basic, unique } from "../support/api.js";
import { atEnd, shared as server } from "../support/servers.js";

const session = http2.connect(server.url);
atEnd(() => session.destroy());

/** Any content encoding, even none by name, takes a call to the adapter. */
const PATHS = [{}, { "content-encoding": "identity" }];

const open = (method, headers) =>
  session
    .request({
      ":method": "POST",
      ":path": `/${method.parent.typeName}/${method.name}`,
      "content-type": "application/grpc",
      te: "trailers",
      "x-request-id": "same",
      ...headers,
    })
    .on("error", () => {});

/** What a client makes of the reply. An encoding is announced to some purpose only if it is used. */
async function outcome(stream) {
  const chunks = [];
  stream.on("data", (chunk) => chunks.push(chunk));
  let trailers;
  stream.on("trailers", (received) => {
    trailers = received;
  });
  const [[response, flags]] = await Promise.all([once(stream, "response"), once(stream, "end")]);
  const isTrailersOnly = (flags & http2.constants.NGHTTP2_FLAG_END_STREAM) !== 0;
  const { date: _, "grpc-encoding": encoding, ...headers } = Object.fromEntries(Object.entries(response));
  const body = Buffer.concat(chunks);
  const message = body[0] === 1 ? { encoding, bytes: gunzipSync(body.subarray(5)) } : body;
  stream.close();
  return { headers, trailers: isTrailersOnly ? headers : { ...trailers }, message, isTrailersOnly };
}

const { validateMachineUser: validate, checkMachineAuth: check, getIdentity } = AuthService.method;
const { getTrigger } = TriggerService.method;
const { createTenant } = TenantService.method;
const bytesOf = (method, init) => toBinary(method.input, create(method.input, init));
const framed = (method, init) => encodeEnvelope(0, bytesOf(method, init));

const user = await server.machineUser({ scopes: ["a", "b"] });
const slow = await server.machineUser({ hashedKey: `$2b$11$${"a".repeat(53)}` });
const trigger = await server.trigger(user.tenantId, { payload: "x".repeat(5000) });
const [asUser, asAdmin] = [user.token, server.adminToken].map((token) => ({
  authorization: `Bearer ${token}`,
}));
const good = framed(validate, { username: user.username, token: user.token });
const gzip = { "grpc-encoding": "gzip" };

test.each([
  [
    "a real client's headers",
    0,
    validate,
    good,
    { "grpc-timeout": "4999870u", "grpc-accept-encoding": "identity,deflate,gzip" },
  ],
  ["a deadline beyond any timer", 0, validate, good, { "grpc-timeout": "99999999H" }],
  ["a list in the reply", 0, getIdentity, framed(getIdentity, {}), asUser],
  ["a compressed request", 0, validate, encodeEnvelope(1, gzipSync(good.subarray(5))), gzip],
  [
    "a large reply, compressed",
    0,
    getTrigger,
    framed(getTrigger, { id: trigger.id }),
    { ...asAdmin, "grpc-accept-encoding": "deflate, gzip" },
  ],
  ["a large reply, plain", 0, getTrigger, framed(getTrigger, { id: trigger.id }), asAdmin],
  ["no credentials", 16, check, framed(check, {}), {}],
  ["the wrong kind of token", 7, check, framed(check, {}), asAdmin],
  ["a missing field", 3, validate, framed(validate, {}), {}],
  ["no message", 12, validate, Buffer.alloc(0), {}],
  ["a compressed flag with no encoding", 13, validate, encodeEnvelope(1, good.subarray(5)), {}],
  ["two messages", 12, validate, Buffer.concat([good, good]), {}],
  ["half a message", 3, validate, good.subarray(0, 20), {}],
  ["junk for gzip", 3, validate, encodeEnvelope(1, Buffer.from("junk")), gzip],
  ["an unknown compression", 12, validate, good, { "grpc-encoding": "snappy" }],
  ["a malformed deadline", 3, validate, good, { "grpc-timeout": "soon" }],
  ["a message over the limit", 8, validate, framed(validate, { username: "x".repeat(70_000) }), {}],
  ["one that inflates over it", 8, validate, encodeEnvelope(1, gzipSync(Buffer.alloc(1e6))), gzip],
  [
    "a deadline that passes",
    4,
    check,
    framed(check, {}),
    { authorization: basic(slow.username, "a guess"), "grpc-timeout": "10m" },
  ],
])("the fast path and the adapter answer %s alike", async (_, status, method, body, headers) => {
  const [fast, adapter] = await Promise.all(
    PATHS.map((path) => outcome(open(method, { ...headers, ...path }).end(body))),
  );
  expect(fast).toEqual(adapter);
  expect([fast.trailers["grpc-status"], fast.isTrailersOnly]).toEqual([String(status), status !== 0]);
});

test.each(PATHS)(
  "a call that is cancelled or late before its message ends changes nothing (path %#)",
  async (path) => {
    const name = unique("never");
    const cancelled = open(createTenant, { ...asAdmin, ...path });
    cancelled.write(framed(createTenant, { name }), () => cancelled.destroy());
    await once(cancelled, "close");

    const late = open(createTenant, { ...asAdmin, ...path, "grpc-timeout": "20m" }).resume();
    expect((await once(late, "response"))[0]["grpc-status"]).toBe("4");
    await once(late.end(framed(createTenant, { name })), "close");
    expect(
      (await outcome(open(createTenant, { ...asAdmin, ...path }).end(framed(createTenant, { name }))))
        .trailers["grpc-status"],
    ).toBe("0");
  },
);

test("a real client's call takes the fast path, and one with a content encoding does not", async () => {
  // Only the adapter announces a compression that it then does not use.
  const announced = PATHS.map(async (path) => {
    const headers = { "grpc-timeout": "5S", "grpc-accept-encoding": "identity,deflate,gzip", ...path };
    return (await once(open(validate, headers).end(good).resume(), "response"))[0]["grpc-encoding"];
  });
  expect(await Promise.all(announced)).toEqual([undefined, "gzip"]);
});

test("an unknown Connect encoding is unimplemented", async () => {
  const path = `/${AuthService.typeName}/${validate.name}`;
  const { body } = await server.as().send("POST", path, "{}", { "content-encoding": "snappy" });
  expect(body.code).toBe("unimplemented");
});
