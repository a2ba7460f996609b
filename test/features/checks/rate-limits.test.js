import { setTimeout as sleep } from "node:timers/promises";
import { describe, expect, test } from "vitest";
import { AuthService } from "../../../gen/manager/v1/auth_pb.js";
import { authenticate, createManagerClient, flushUsage, reasonOf } from "../../../src/client/index.js";
import { basic } from "../../support/api.js";
import { bearer, PROTOCOLS, rpcClient } from "../../support/protocols.js";
import { startBalancer } from "../../support/proxy.js";
import { shared as server } from "../../support/servers.js";
import { until } from "../../support/system.js";

/** The longest window, so that no test straddles two. */
const MONTH = 31 * 86_400;
const limited = (requests, fields) =>
  server.machineUser({ rateLimit: { requests, windowSeconds: MONTH }, ...fields });
const identity = (credentials, query = "") =>
  server.as(credentials).send("GET", `/api/machine/identity${query}`);
async function admittedOf(count, ask) {
  const statuses = (await Promise.all(Array.from({ length: count }, ask))).map(({ status }) => status);
  expect([200, 429]).toEqual(expect.arrayContaining(statuses));
  return statuses.filter((status) => status === 200).length;
}

describe.concurrent("a rate limit", () => {
  test("is shared by validate, identity and forward-auth, and by all credentials", async () => {
    const user = await limited(3);
    const { generatedToken } = await server.admin.post(`/api/machine-users/${user.id}/credentials`);
    const ways = [
      () => server.validate(user.username, user.token),
      () => identity(generatedToken),
      () => server.as(user.token).send("GET", "/api/forward-auth"),
    ];
    const reset = String((Math.floor(Date.now() / 1000 / MONTH) + 1) * MONTH);
    const seen = ({ status, headers }) => [
      status,
      ...["limit", "remaining", "reset"].map((name) => headers.get(`x-ratelimit-${name}`)),
    ];
    for (const [index, way] of ways.entries())
      expect(seen(await way())).toEqual([200, "3", `${2 - index}`, reset]);
    for (const way of ways) {
      const reply = await way();
      expect([seen(reply), reply.body.code]).toEqual([[429, "3", "0", reset], "RATE_LIMITED"]);
      expect(Math.abs(Date.now() / 1000 + Number(reply.headers.get("retry-after")) - reset)).toBeLessThan(30);
    }
    expect(await server.check(user.token)).toBe(200);
  });

  test.each(PROTOCOLS)("and its headers reach %s", async (protocol) => {
    const { token } = await limited(1);
    const client = rpcClient(AuthService, server.url, protocol);
    let headers;
    await client.getIdentity({}, { ...bearer(token), onHeader: (each) => (headers = each) });
    const error = await client.getIdentity({}, bearer(token)).catch((thrown) => thrown);
    expect([
      headers.get("x-ratelimit-limit"),
      reasonOf(error),
      error.metadata.get("x-ratelimit-remaining"),
    ]).toEqual(["1", "RATE_LIMITED", "0"]);
  });

  test("is not spent by failed attempts", async () => {
    const user = await limited(2);
    await server.validate(user.username, "a wrong password");
    await server.validate("another", user.token);
    await identity(basic(user.username, "muser_wrong"));
    await identity(user.token, "?scope=lacking");
    expect(await admittedOf(10, () => identity(user.token))).toBe(2);
  });

  test("changes once the call returns, and keeps the window's count", async () => {
    const user = await server.machineUser();
    const admittedUnder = async (requests) => {
      const rateLimit = requests && { requests, windowSeconds: MONTH };
      expect((await server.admin.patch(`/api/machine-users/${user.id}`, { rateLimit })).rateLimit).toEqual(
        rateLimit ?? undefined,
      );
      return admittedOf(20, () => identity(user.token));
    };
    expect((await identity(user.token)).headers.has("x-ratelimit-limit")).toBe(false);
    expect([
      await admittedUnder(5),
      await admittedUnder(8),
      await admittedUnder(2),
      await admittedUnder(null),
    ]).toEqual([5, 3, 0, 20]);
  });

  test("starts a new count when the window's length changes", async () => {
    const user = await limited(5);
    expect(await admittedOf(6, () => identity(user.token))).toBe(5);
    await server.admin.patch(`/api/machine-users/${user.id}`, {
      rateLimit: { requests: 3, windowSeconds: MONTH - 1 },
    });
    expect(await admittedOf(6, () => identity(user.token))).toBe(3);
  });

  test("admits just its number in each window", async () => {
    const { token } = await server.machineUser({ rateLimit: { requests: 2, windowSeconds: 1 } });
    const windows = {};
    const exhausted = () => Object.values(windows).filter((statuses) => statuses.includes(429));
    while (exhausted().length < 3) {
      const { status, headers } = await identity(token);
      const reset = headers.get("x-ratelimit-reset");
      windows[reset] = [...(windows[reset] ?? []), status];
      if (status === 429) await new Promise((resolve) => setTimeout(resolve, 200));
    }
    for (const statuses of exhausted())
      expect(statuses.filter((status) => status !== 429)).toEqual([200, 200]);
  });

  test("gives no cache terms to a client that does not ask for permits", async () => {
    expect((await identity((await limited(4)).token, "?forCache=true")).body.cacheTerms).toBeUndefined();
  });

  test("is applied by the middleware itself, with exact usage, until it is reset", async () => {
    const [user, balancer] = [await limited(1000), await startBalancer(server)];
    const client = createManagerClient({ baseUrl: balancer.url });
    const ask = () => authenticate(client, `Bearer ${user.token}`);
    const burst = async (length) =>
      (await Promise.all(Array.from({ length }, ask))).filter(({ identity }) => identity).length;
    let [admitted, asked] = [0, 0];
    const checks = () => balancer.calls.length - balancer.count("RenewLease") - balancer.count("ReportUses");
    // Until a whole burst is refused without a call.
    for (let before = -1; admitted < 950 || checks() > before; asked += 20) {
      before = checks();
      admitted += await burst(20);
      await sleep(10);
    }
    expect(balancer.count("TakePermits")).toBeGreaterThan(1);
    const { refusal } = await ask();
    expect(admitted).toBeLessThanOrEqual(1000);
    expect(refusal).toMatchObject({
      status: 429,
      headers: { "x-ratelimit-limit": "1000", "retry-after": expect.any(String) },
    });

    await flushUsage(client);
    const totals = async () => {
      const { usage } = await server.admin.get(`/api/machine-users/${user.id}/usage`);
      const { refusals } = await server.admin.get(`/api/refusals?machineUserId=${user.id}`);
      const sum = (rows, name) => rows.reduce((total, row) => total + row[name], 0);
      return `${[sum(usage, "admitted"), sum(usage, "limited"), sum(refusals, "count")]}`;
    };
    const refused = asked + 1 - admitted;
    await until(async () => (await totals()) === `${[admitted, refused, refused]}`, 60_000);
    await server.admin.post(`/api/machine-users/${user.id}/rate-limit/reset`);
    expect(await burst(20)).toBe(20);
  });

  test("can be a calendar month", async () => {
    const user = await server.machineUser({ rateLimit: { requests: 9, calendarMonth: true } });
    expect(
      (await server.admin.patch(`/api/machine-users/${user.id}`, { rateLimit: user.rateLimit })).rateLimit
        .calendarMonth,
    ).toBe(true);
    const reset = Number((await identity(user.token)).headers.get("x-ratelimit-reset")) * 1000;
    const state = await server.admin.get(`/api/machine-users/${user.id}/rate-limit`);
    expect([state, Date.parse(state.resetsAt)]).toEqual([
      { used: 1, remaining: 8, resetsAt: expect.stringMatching(/-01T00:00:00Z$/) },
      reset,
    ]);
  });

  test.each([
    [{}, "requests must be 1 or more"],
    [{ requests: 5 }, "windowSeconds must be 1 or more"],
    [{ requests: -1, windowSeconds: 1 }, "requests must be 1 or more"],
    [{ requests: 1.5, windowSeconds: 1 }, "whole number"],
    [{ requests: 1, windowSeconds: MONTH + 1 }, "at most"],
    [{ requests: 1, windowSeconds: 60, calendarMonth: true }, "not both"],
    [{ requests: 1, window: 1 }, "Unknown field"],
    ["100/1m", "must be an object"],
  ])("refuses %j", (rateLimit, cause) => expect(server.machineUser({ rateLimit })).rejects.toThrow(cause));
});
