import { join } from "node:path";
import { build } from "esbuild";
import express from "express";
import { createManagerClient, flushUsage, requireMachineUser } from "machine-manager/client";
import { expect, test, vi } from "vitest";
import { restClient } from "../support/api.js";
import { serve } from "../support/proxy.js";
import { shared as server, tempDir } from "../support/servers.js";
import { freePort, ROOT, run } from "../support/system.js";

const get = (url, token, path = "/", headers = {}) =>
  restClient(url, token).send("GET", path, undefined, headers);

test("every view of the headers has the true identity and no forged one", async () => {
  const user = await server.machineUser();
  const guard = requireMachineUser(createManagerClient({ baseUrl: server.url }));
  const url = await serve((request, response) =>
    guard(request, response, () =>
      response.end(JSON.stringify([request.headers, request.headersDistinct, request.rawHeaders])),
    ),
  );
  const { body } = await get(url, user.token, "/", { "X.Tenant.Id": "forged", "X-Tenant-Id": "forged" });
  expect(body).not.toContain("forged");
  expect(JSON.parse(body).map((view) => JSON.stringify(view).includes(user.tenantId))).toEqual([
    true,
    true,
    true,
  ]);
});

test.each([
  ["a limited caller", { rateLimit: { requests: 6, windowSeconds: 31 * 86_400 } }, 429],
  ["a cached caller", {}, 200],
])("two guards on one request count %s once", async (_, fields, seventh) => {
  const user = await server.machineUser({ scopes: ["orders"], ...fields });
  const clients = [1, 2].map(() => createManagerClient({ baseUrl: server.url }));
  const app = express().use(requireMachineUser(clients[0]));
  for (const scope of ["orders", "admin"])
    app.get(`/${scope}`, requireMachineUser(clients[1], { scopes: [scope] }), (_, response) =>
      response.end(),
    );
  const url = await serve(app);
  const statuses = [];
  for (const path of ["/admin", ...Array(6).fill("/orders")])
    statuses.push((await get(url, user.token, path)).status);
  expect(statuses).toEqual([403, 200, 200, 200, 200, 200, seventh]);

  await Promise.all(clients.map(flushUsage));
  const counted = async () => {
    const { usage } = await server.admin.get(`/api/machine-users/${user.id}/usage`);
    return usage.reduce((sum, { admitted, limited, refused }) => sum + admitted + limited + refused, 0);
  };
  await expect.poll(counted).toBe(7);
});

test("a request that a time-out has answered is left alone, and the 503's cause is reported", async () => {
  const onError = vi.fn(() => Promise.reject(new Error("a fault in onError")));
  const guard = requireMachineUser(
    createManagerClient({ baseUrl: await serve(() => {}), timeoutMs: 300, onError }),
  );
  const next = vi.fn();
  let guarding;
  const url = await serve((request, response) => {
    guarding = guard(request, response, next);
    response.writeHead(504).end();
  });
  expect((await get(url, "muser_any")).status).toBe(504);
  await expect(guarding).resolves.toBeUndefined();
  expect([next.mock.calls, onError.mock.calls[0][0].message]).toEqual([
    [],
    expect.stringContaining("timed out"),
  ]);
});

test("a handler that throws gives a 500 and a report, not a rejection", async () => {
  const onError = vi.fn();
  const guard = requireMachineUser(createManagerClient({ baseUrl: server.url, onError }));
  const url = await serve((request, response) => guard(request, response, () => JSON.parse("{")));
  expect((await get(url, (await server.machineUser()).token)).status).toBe(500);
  expect(onError.mock.calls).toEqual([[expect.any(SyntaxError)]]);
});

test("by default, 503s print one line with their cause and without the token", async () => {
  const program = `
    import { authenticate, createManagerClient } from "machine-manager/client";
    const client = createManagerClient({ baseUrl: "http://127.0.0.1:${await freePort()}", retries: 0 });
    for (let count = 0; count < 5; count++) await authenticate(client, "Bearer muser_secret");`;
  const { stderr } = await run(process.execPath, ["--input-type=module", "-e", program], { cwd: ROOT });
  expect(stderr).toMatch(/^machine-manager: .*ECONNREFUSED.*\n$/);
  expect(stderr).not.toContain("muser_");
});

test.each([
  [{ baseUrl: "localhost:8080" }, "baseUrl"],
  [{ baseUrl: "127.0.0.1:8080" }, "baseUrl"],
  [{ baseUrl: "" }, "baseUrl"],
  [{ baseUrl: undefined }, "baseUrl"],
  [{ timeoutMs: "5s" }, "timeoutMs"],
  [{ retries: "many" }, "retries"],
  [{ token: "muser_a b" }, "token"],
  [{ agent: { ca: "pem" } }, "agent"],
  [{ onError: "log" }, "onError"],
])("the client's option %o is a TypeError at set-up", (options, name) => {
  const setUp = () => createManagerClient({ baseUrl: server.url, ...options });
  expect(setUp).toThrow(TypeError);
  expect(setUp).toThrow(`"${name}"`);
});

test.each([
  ["esm", "mjs"],
  ["cjs", "cjs"],
])("the client works in an esbuild bundle in the format %s", async (format, extension) => {
  const { token, username } = await server.machineUser();
  const contents = `
    import { authenticate, createManagerClient } from "machine-manager/client";
    authenticate(createManagerClient({ baseUrl: "${server.url}" }), "Bearer ${token}")
      .then(({ identity }) => console.log(identity.username));`;
  const outfile = join(await tempDir(), `bundle.${extension}`);
  await build({ stdin: { contents, resolveDir: ROOT }, bundle: true, platform: "node", format, outfile });
  expect(await run(process.execPath, [outfile])).toEqual({ code: 0, stdout: `${username}\n`, stderr: "" });
});
