import { expect, test } from "vitest";
import { inSeconds } from "../../support/api.js";
import { rawSocket } from "../../support/protocols.js";
import { blank, cli, shared, startServer } from "../../support/servers.js";

const PATH = "/api/personal-access-tokens";

test("a token needs a known role, and stops working when it is deleted", async () => {
  for (const role of [undefined, "owner"])
    expect((await shared.admin.send("POST", PATH, { name: "n", role })).status).toBe(400);
  const { id, token } = await shared.accessToken({ role: "viewer" });
  expect(token).toMatch(/^pfy_[0-9A-Za-z]{49}$/);
  await shared.as(token).get("/api/tenants");
  await shared.admin.delete(`${PATH}/${id}`);
  expect((await shared.as(token).send("GET", "/api/tenants")).body.code).toBe("INVALID_CREDENTIALS");
});

test("no token creates one with more reach or a longer life than its own", async () => {
  const [own, other] = [await shared.tenant(), await shared.tenant()];
  const parent = await shared.accessToken({ role: "admin", tenantId: own.id, expiresAt: inSeconds(600) });
  const create = (fields) =>
    shared.as(parent.token).send("POST", PATH, { name: "child", role: "admin", ...fields });
  expect((await create({})).body.personalAccessToken).toMatchObject({
    tenantId: own.id,
    expiresAt: parent.expiresAt,
  });
  expect((await create({ expiresAt: inSeconds(60) })).status).toBe(201);
  expect((await create({ expiresAt: inSeconds(700) })).status).toBe(403);
  expect((await create({ tenantId: other.id })).status).toBe(404);
});

test("the last instance-wide admin token stays, even when two are deleted at once", async () => {
  const server = await startServer();
  const [first] = (await server.admin.get(PATH)).personalAccessTokens;
  await server.accessToken({ role: "editor" });
  await server.accessToken({ role: "admin", tenantId: (await server.tenant()).id });
  expect((await server.admin.send("DELETE", `${PATH}/${first.id}`)).body).toMatchObject({
    status: 409,
    error: expect.stringContaining("last"),
  });

  const shortLived = await server.accessToken({ role: "admin", expiresAt: inSeconds(3600) });
  expect((await server.as(shortLived.token).send("DELETE", `${PATH}/${first.id}`)).status).toBe(409);

  const second = await server.accessToken({ role: "admin" });
  const replies = await Promise.all([
    server.admin.send("DELETE", `${PATH}/${second.id}`),
    server.as(second.token).send("DELETE", `${PATH}/${first.id}`),
  ]);
  expect(replies.filter(({ status }) => status === 200)).toHaveLength(1);
});

test("whoever has the database can mint a new admin token", async () => {
  const env = await blank();
  expect(await cli(["token", "recover"], { env })).toMatchObject({
    code: 1,
    stderr: expect.stringContaining("no Manager data"),
  });
  await (await startServer(env)).stop();
  const { code, stdout } = await cli(["token", "recover"], { env });
  expect(code).toBe(0);
  const { auditEvents } = await (await startServer(env))
    .as(stdout.trim())
    .get("/api/audit-events?pageSize=1");
  expect(auditEvents).toMatchObject([
    { actorType: "system", action: "personal_access_token.create", resourceName: "recovery" },
  ]);
});

test("a token that is deleted while its request's body is arriving changes nothing", async () => {
  const { id, token } = await shared.accessToken({ role: "admin" });
  const body = JSON.stringify({ name: "too late" });
  const { write, reply, socket } = await rawSocket(shared.url);
  write(
    `POST /api/tenants HTTP/1.1\r\nAuthorization: Bearer ${token}\r\nContent-Length: ${body.length}\r\n\r\n{`,
  );
  await shared.as(token).get("/api/tenants");
  await shared.admin.delete(`${PATH}/${id}`);
  write(body.slice(1));
  expect((await reply()).status).toBe(401);
  socket.destroy();
});
