import { join } from "node:path";
import { gzipSync } from "node:zlib";
import { create, toBinary } from "@bufbuild/protobuf";
import { Code } from "@connectrpc/connect";
import { compressionGzip } from "@connectrpc/connect-node";
import grpc from "@grpc/grpc-js";
import { loadSync } from "@grpc/proto-loader";
import { beforeAll, describe, expect, test } from "vitest";
import { AuthService } from "../../gen/manager/v1/auth_pb.js";
import { BackendService } from "../../gen/manager/v1/backend_pb.js";
import { MachineUserService } from "../../gen/manager/v1/machine_user_pb.js";
import { TenantService } from "../../gen/manager/v1/tenant_pb.js";
import { TriggerService } from "../../gen/manager/v1/trigger_pb.js";
import { reasonOf } from "../../src/client/index.js";
import { inSeconds } from "../support/api.js";
import { bearer, PROTOCOLS, rpcClient } from "../support/protocols.js";
import { atEnd, shared as server } from "../support/servers.js";
import { outputOf, ROOT } from "../support/system.js";

let user;
beforeAll(async () => {
  user = await server.machineUser();
});

describe.each(PROTOCOLS)("%s", (protocol) => {
  test("serves calls, compressed or not", async () => {
    for (const options of [{}, { sendCompression: compressionGzip, compressMinBytes: 1 }]) {
      const auth = rpcClient(AuthService, server.url, protocol, options);
      expect(await auth.validateMachineUser({ username: user.username, token: user.token })).toMatchObject({
        valid: true,
        machineUserId: user.id,
      });
      expect(await auth.checkMachineAuth({}, bearer(user.token))).toMatchObject({
        authenticated: true,
        tenantId: user.tenantId,
      });
    }
  });

  test("gives errors a code and a reason", async () => {
    const backends = rpcClient(BackendService, server.url, protocol);
    for (const [request, options, code, reason] of [
      [{}, {}, Code.Unauthenticated, "MISSING_CREDENTIALS"],
      [{}, bearer(server.adminToken), Code.PermissionDenied, "FORBIDDEN"],
      [{}, bearer(user.token), Code.InvalidArgument, "INVALID_REQUEST"],
      [{ name: "x".repeat(70_000) }, bearer(user.token), Code.ResourceExhausted, "PAYLOAD_TOO_LARGE"],
    ]) {
      const error = await backends.registerBackend(request, options).catch((thrown) => thrown);
      expect([error.code, reasonOf(error)]).toEqual([code, reason]);
    }
  });

  test("updates the fields that are set, or those that a mask names", async () => {
    const { id } = await server.machineUser({ scopes: ["a"], expiresAt: inSeconds(600) });
    const update = async (changes) =>
      (
        await rpcClient(MachineUserService, server.url, protocol).updateMachineUser(
          { id, ...changes },
          bearer(server.adminToken),
        )
      ).machineUser;
    expect(await update({ name: "Set" })).toMatchObject({
      name: "Set",
      scopes: ["a"],
      enabled: true,
      expiresAt: expect.anything(),
    });
    const masked = await update({ name: "Ignored", updateMask: { paths: ["scopes", "expires_at"] } });
    expect([masked.name, masked.scopes, masked.expiresAt]).toEqual(["Set", [], undefined]);
  });
});

test("binary values that JSON could not have carried are refused", async () => {
  const options = bearer(server.adminToken);
  const base = { tenantId: user.tenantId, name: "n", username: "u" };
  const calls = [
    rpcClient(MachineUserService, server.url).createMachineUser(
      { ...base, expiresAt: { seconds: 2n ** 62n } },
      options,
    ),
    rpcClient(TriggerService, server.url).createTrigger(
      { ...base, payload: { kind: { case: "numberValue", value: Number.NaN } } },
      options,
    ),
    rpcClient(TriggerService, server.url).createTrigger({ ...base, payload: {} }, options),
  ];
  expect(await Promise.all(calls.map((call) => call.catch(reasonOf)))).toEqual(
    Array(3).fill("INVALID_REQUEST"),
  );
});

test("the short lane and the adapter give the same answers", async () => {
  const { validateMachineUser: validate, checkMachineAuth: check } = AuthService.method;
  const { getTenant, createTenant } = TenantService.method;
  const encode = (method, init) => toBinary(method.input, create(method.input, init));
  const { name } = await server.tenant();
  const cases = [
    [validate, encode(validate, { username: user.username, token: user.token })],
    [validate, encode(validate, { username: user.username, token: "muser_wrong" })],
    [validate, encode(validate, {})],
    [validate, Buffer.from([0x0a, 0x7f, 0x01])],
    [validate, Buffer.from([0xff, 0xff, 0xff])],
    [validate, Buffer.from([0x0a, 0x01, 0xff, 0x12, 0x01, 0x00])],
    [validate, Buffer.alloc(70_000)],
    [check, Buffer.alloc(0), user.token],
    [check, Buffer.from([0x78, 0x01]), user.token],
    [check, Buffer.alloc(0), "muser_wrong"],
    [check, Buffer.alloc(0), server.adminToken],
    [check, Buffer.alloc(0)],
    [getTenant, encode(getTenant, { id: user.tenantId }), server.adminToken],
    [getTenant, encode(getTenant, { id: "asd" }), server.adminToken],
    [createTenant, encode(createTenant, { name }), server.adminToken],
  ];
  const statuses = new Set();
  for (const [method, body, token] of cases) {
    // Any content encoding, even none by name, takes a call to the adapter.
    const lanes = [{}, { "content-encoding": "identity" }].map(async (extra) => {
      const response = await fetch(`${server.url}/${method.parent.typeName}/${method.name}`, {
        method: "POST",
        headers: {
          "content-type": "application/proto",
          "connect-timeout-ms": "30000",
          "x-request-id": "same",
          ...(token && bearer(token).headers),
          ...extra,
        },
        body,
      });
      const headers = [...response.headers].filter(([key]) => key !== "date");
      return { status: response.status, headers, body: Buffer.from(await response.arrayBuffer()) };
    });
    const [short, adapter] = await Promise.all(lanes);
    expect(short).toEqual(adapter);
    statuses.add(short.status);
  }
  expect([...statuses].sort()).toEqual([200, 400, 401, 403, 404, 409, 429]);
});

test.each([
  ["application/json", '{"token": "muser_secret', {}, 400],
  ["application/json", '{"username": "u", "token": ["muser_secret"]}', {}, 400],
  ["application/proto", "junk", { "content-encoding": "gzip" }, 400],
  ["application/proto", gzipSync(Buffer.alloc(1e7)), { "content-encoding": "gzip" }, 429],
  ["application/proto", "", { "connect-timeout-ms": "soon" }, 400],
  ["text/plain", "", {}, 415],
])(
  "a malformed Connect call as %s is the client's fault, and is not quoted (%#)",
  async (type, body, headers, status) => {
    const reply = await server.as().send("POST", "/manager.v1.AuthService/ValidateMachineUser", body, {
      "content-type": type,
      ...headers,
    });
    expect(reply.status).toBe(status);
    expect(JSON.stringify(reply.body)).not.toContain("secret");
  },
);

describe("@grpc/grpc-js", () => {
  const includeDirs = [
    "proto",
    "node_modules/google-proto-files",
    "node_modules/grpc-health-check/proto",
  ].map((dir) => join(ROOT, dir));
  const packages = grpc.loadPackageDefinition(
    loadSync(["manager/v1/auth.proto", "health/v1/health.proto"], { includeDirs, enums: String }),
  );
  function connect(Service) {
    const client = new Service(new URL(server.url).host, grpc.credentials.createInsecure(), {
      "grpc.enable_http_proxy": 0,
    });
    atEnd(() => client.close());
    return client;
  }
  const call = (client, name, request) =>
    new Promise((resolve) => client[name](request, (error, reply) => resolve(error ?? reply)));

  test("calls, and reads an error's reason", async () => {
    const auth = connect(packages.manager.v1.AuthService);
    expect(await call(auth, "validateMachineUser", user)).toEqual({
      valid: true,
      tenantId: user.tenantId,
      machineUserId: user.id,
    });
    const error = await call(auth, "checkMachineAuth", {});
    expect(error.code).toBe(grpc.status.UNAUTHENTICATED);
    expect(error.metadata.get("error-reason")).toEqual(["MISSING_CREDENTIALS"]);
  });

  test("checks, lists and watches health", async () => {
    const health = connect(packages.grpc.health.v1.Health);
    expect(await call(health, "check", {})).toEqual({ status: "SERVING" });
    expect((await call(health, "list", {})).statuses["manager.v1.AuthService"]).toEqual({
      status: "SERVING",
    });
    expect((await call(health, "check", { service: "no.Such" })).code).toBe(grpc.status.NOT_FOUND);
    const watch = health.watch({}).on("error", () => {});
    expect(await new Promise((resolve) => watch.once("data", resolve))).toEqual({ status: "SERVING" });
    watch.cancel();
  });
});

test.each(["grpc-v1", "grpc-v1alpha"])("buf curl needs no schema, with reflection %s", async (version) => {
  const buf = (...args) =>
    outputOf(join(ROOT, "node_modules/.bin/buf"), [
      "curl",
      "--protocol=grpc",
      "--http2-prior-knowledge",
      `--reflect-protocol=${version}`,
      ...args,
    ]);
  expect(await buf("--list-methods", server.url)).toContain("manager.v1.TriggerService/CreateTrigger");
  const reply = await buf(
    "-H",
    `Authorization: Bearer ${user.token}`,
    `${server.url}/manager.v1.AuthService/GetIdentity`,
  );
  expect(JSON.parse(reply).username).toBe(user.username);
});
