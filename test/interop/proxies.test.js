import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { beforeAll, describe, expect, test } from "vitest";
import { basic, restClient } from "../support/api.js";
import { codeBlock } from "../support/docs.js";
import { startLoad } from "../support/load.js";
import { startReceiver } from "../support/receiver.js";
import { atEnd, startServer, tempDir } from "../support/servers.js";
import { freePort, isListening, launch, until } from "../support/system.js";

const programs = {
  nginx(dir, block) {
    const temporary = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"].map(
      (name) => `${name}_temp_path ${dir}/${name};`,
    );
    writeFileSync(
      join(dir, "conf"),
      `daemon off; master_process off; pid ${dir}/pid; events {} http { access_log off; ${temporary.join("")}\n${block} }`,
    );
    return launch("/usr/sbin/nginx", ["-e", "stderr", "-c", join(dir, "conf")]);
  },
  caddyfile(dir, block) {
    writeFileSync(join(dir, "Caddyfile"), `{\n\tadmin off\n}\n${block}`);
    return launch("caddy", ["run"], { cwd: dir, env: { XDG_CONFIG_HOME: dir, XDG_DATA_HOME: dir } });
  },
};

/** Runs the docs' configuration in front of a recording upstream. */
async function startProxy(language, [first, second]) {
  const upstream = await startReceiver();
  const ports = {
    8000: await freePort(),
    3000: upstream.port,
    8080: new URL(first.url).port,
    8081: second && new URL(second.url).port,
  };
  const block = codeBlock("docs/proxies.md", language)
    .replace("# server", second ? "server" : "$&")
    .replace(/:(\d{4})\b/g, (_, port) => `:${ports[port]}`);
  const proxy = programs[language](await tempDir(), block);
  atEnd(() => proxy.stop("SIGKILL"));
  await until(() => {
    if (proxy.child.exitCode !== null) throw new Error(proxy.stderr);
    return isListening(ports[8000]);
  });
  return { upstream, as: (credentials) => restClient(`http://127.0.0.1:${ports[8000]}`, credentials) };
}

async function admittedUser(server) {
  const [{ id: tenantId }] = (await server.admin.get("/api/tenants?name=default")).tenants;
  return server.machineUser({ tenantId, scopes: ["orders"] });
}

describe.each(Object.keys(programs))("the docs' %s configuration", (language) => {
  let server;
  let proxy;
  let user;
  beforeAll(async () => {
    server = await startServer();
    proxy = await startProxy(language, [server]);
    user = await admittedUser(server);
  });

  test("passes requests on whole, with the true identity alone", async () => {
    const forged = Object.fromEntries(
      ["X-Tenant-Id", "X_Tenant_Id", "X-Tenant_Id", "X-Machine-User-Id", "x_machine_username"].map((name) => [
        name,
        "forged",
      ]),
    );
    for (const method of ["POST", "DELETE", "PUT"]) {
      expect(
        (await proxy.as(user.token).send(method, "/orders/7?scope=mine", "an order", forged)).status,
      ).toBe(200);
      const request = proxy.upstream.requests.pop();
      expect(request).toMatchObject({
        path: "/orders/7?scope=mine",
        body: "an order",
        headers: {
          "x-tenant-id": user.tenantId,
          "x-machine-user-id": user.id,
          "x-machine-username": user.username,
        },
      });
      expect(JSON.stringify(request)).not.toMatch(/forged|muser_/);
    }
  });

  test("refuses with 401 or 403, whatever the client puts in its URL", async () => {
    const [unscoped, foreign] = [
      await server.machineUser({ tenantId: user.tenantId, scopes: ["other"] }),
      await server.machineUser({ scopes: ["orders"] }),
    ];
    const statusOf = async (credentials, path = "/") =>
      (await proxy.as(credentials).send("GET", path)).status;
    expect((await proxy.as().send("GET", "/")).headers.get("www-authenticate")).toContain("Bearer");
    expect([await statusOf(), await statusOf("Basic !!!"), await statusOf(server.adminToken)]).toEqual([
      401, 401, 403,
    ]);
    expect([
      await statusOf(unscoped.token, "/?scope=other"),
      await statusOf(foreign.token, `/%3F?tenant=${foreign.tenantId}`),
    ]).toEqual([403, 403]);
    const guesses = await Promise.all(
      Array.from({ length: 12 }, (_, index) => statusOf(basic(user.username, `guess ${index}`))),
    );
    expect(new Set(guesses)).toEqual(new Set([401, 403]));
    expect(proxy.upstream.requests).toEqual([]);
  });

  test("fails closed when Manager is down", async () => {
    await server.stop();
    expect((await proxy.as(user.token).send("GET", "/")).status).toBe(language === "nginx" ? 503 : 502);
    expect(proxy.upstream.requests).toEqual([]);
  });
});

test("a rolling restart of two replicas behind nginx fails no check", async () => {
  const first = await startServer({ PORT: await freePort() });
  const replicas = [first, await startServer({ ...first.env, PORT: await freePort() })];
  const proxy = await startProxy("nginx", replicas);
  const client = proxy.as((await admittedUser(first)).token);
  const load = startLoad(
    async (index) => (await (index % 2 ? client.send("GET", "/") : client.send("POST", "/", "{}"))).status,
    8,
  );
  for (const index of [0, 1, 0, 1]) {
    await load.next(100);
    expect(await replicas[index].stop()).toBe(0);
    replicas[index] = await startServer(replicas[index].env);
  }
  await load.next(100);
  expect(await load.stop()).toEqual([200]);
});
