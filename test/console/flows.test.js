import { expect, test } from "vitest";
import { unique } from "../support/api.js";
import { openPage } from "../support/browser.js";
import { triggerWithReceiver } from "../support/receiver.js";
import { cli, shared as server } from "../support/servers.js";
import { outputOf } from "../support/system.js";

const open = (path, tenantId, token = server.adminToken) =>
  openPage(`${server.url}/console/${path}?tenant=${tenantId}#token=${token}`);

test("the CLI's link signs in and leaves no token about, and signing out ends it", async () => {
  const link = (await cli(["console", "--no-open"], { env: server.env })).stdout.trim();
  const [, token] = link.split("#token=");
  expect(token).not.toBe(server.adminToken);
  const page = await openPage(link);
  await page.shows("Signed in as console");
  await page.reload();
  await page.shows("Signed in as console");
  const kept = await page.evaluate(
    "JSON.stringify([navigation.entries().map(({ url }) => url), localStorage, document.cookie])",
  );
  expect(kept).not.toContain("pfy_");
  await page.push("Sign out");
  await page.shows("Sign in to Manager");
  expect([
    await page.evaluate("sessionStorage.length"),
    (await server.as(token).send("GET", "/api/whoami")).status,
  ]).toEqual([0, 401]);
  await page.expectSound();
});

test("a machine user is made by keyboard, then rotated, inspected, revoked and deleted", async () => {
  const taken = await server.machineUser();
  const page = await open("machine-users", taken.tenantId);
  await page.getByRole("button", { name: "New machine user" }).press("Enter");
  await page.keyboard.type(`${taken.username}\n`);
  await page.locator('[name="username"][aria-invalid="true"]:focus').waitFor();
  await page.shows("already exists");
  await page.expectSound();
  await page.keyboard.press("ControlOrMeta+A");
  for (const text of ["billing", "", "orders invoices", "50"]) {
    await page.keyboard.type(text);
    await page.keyboard.press(text === "50" ? "Enter" : "Tab");
  }

  await page.shows("Save it now");
  await page.expectSound();
  await page.push("Copy command");
  const command = await page.evaluate("navigator.clipboard.readText()");
  expect(await outputOf("sh", ["-c", command])).toContain('"authenticated":true');
  const [first] = /muser_\w+/.exec(command);
  await page.keyboard.press("Escape");
  await page.shows("50 per minute");
  expect(await page.content()).not.toContain(first);

  await page.push("Edit");
  await page.enter("Rate limit", "");
  await page.enter("Expiry", "2099-01-31T10:00");
  await page.push("Save");
  await page.locator('.facts time[datetime="2099-01-31T09:00:00.000Z"]').waitFor();
  await page.push("Rotate");
  await page.push("Rotate");
  const second = await page.locator(".copyable code").first().textContent();
  await page.push("Done");
  expect([await server.check(first), await server.check(second)]).toEqual([200, 200]);

  await page.getByRole("link", { name: "Inspect" }).click();
  await page.enter("Token", first);
  await page.push("Inspect");
  await page.push("Revoke");
  await page.shows(`Revoke the token ${first.slice(0, 12)}… of billing?`);
  await page.push("Revoke");
  await page.shows("Revoked the token");
  expect([await server.check(first), await server.check(second)]).toEqual([401, 200]);

  await page.goBack();
  for (const action of ["Disable", "Delete"]) {
    await page.push(action);
    await page.push(action);
    await page.shows(`${action}d billing.`);
    expect(await server.check(second)).toBe(401);
  }
  await page.expectSound();
});

test("a trigger is previewed and fired, its reply stays text, and what failed is resent", async () => {
  const MARKUP = "<img src=x onerror=alert(1)>";
  let status = 500;
  const { user, backend, receiver } = await triggerWithReceiver(server, (response) =>
    response.writeHead(status).end(MARKUP),
  );
  await server.admin.patch(`/api/backends/${backend.id}`, { name: MARKUP });
  const page = await open("triggers", user.tenantId);
  await page.push("New trigger");
  await page.enter("Name", "javascript:alert(1)");
  await page.enter("Schedule", "61 * * * *");
  await page.shows("Schedule is not valid");
  await page.enter("Schedule", "@yearly");
  await page.locator('.preview time[datetime$="-01-01T00:00:00.000Z"]').first().waitFor();
  await page.enter("Payload", "{");
  await page.push("Create");
  await page.shows("Payload is not valid JSON");
  await page.enter("Payload", '{"a": 1}');
  await page.enter("Most attempts", "1");
  await page.push("Create");

  await page.shows("It has not fired yet");
  await page.push("Fire now");
  await page.push("Fire");
  await page.getByText("HTTP 500, 1 attempt").click();
  expect([
    await page.locator("pre").textContent(),
    JSON.parse(receiver.requests[0].body).data.payload,
  ]).toEqual([MARKUP, { a: 1 }]);

  status = 200;
  await page.getByRole("link", { name: "Resend or cancel" }).click();
  await page.push("Resend all failed");
  await page.push("Resend");
  await page.shows("HTTP 200, 2 attempts");
  expect(await page.locator('main img, a:not([href^="/console/"])').count()).toBe(0);
  await page.expectSound();
});

test("a bound viewer sees one tenant and no control, and an ended session comes back to its page", async () => {
  const { user, trigger } = await triggerWithReceiver(server);
  await server.fire(trigger);
  const viewer = await server.accessToken({ role: "viewer", tenantId: user.tenantId });
  const page = await open("", (await server.tenant()).id, viewer.token);
  await page.shows("out of your reach");
  expect(await page.getByLabel("Tenant", { exact: true }).locator("option").count()).toBe(1);
  for (const path of [
    "access-tokens",
    "machine-users",
    `machine-users/${user.id}`,
    "deliveries",
    "backends",
    "tenants",
    `triggers/${trigger.id}`,
  ]) {
    await page.goto(`${server.url}/console/${path}`);
    await page.expectSound();
    expect([path, await page.locator("main button").count()]).toEqual([path, 0]);
  }

  await server.admin.delete(`/api/personal-access-tokens/${viewer.id}`);
  await page.shows("Your session has ended");
  await page.enter("Personal access token", user.token);
  await page.push("Sign in");
  await page.shows("is a machine user's");
  const { token } = await server.accessToken({ role: "editor", tenantId: user.tenantId });
  await page.enter("Personal access token", token);
  await page.push("Sign in");
  await page.getByRole("heading", { name: trigger.name }).waitFor();
  await page.push("Sign out");
  await page.shows("Sign in to Manager");
  expect((await server.as(token).get("/api/whoami")).role).toBe("editor");
});

test("lists page and search on the server", async () => {
  const [{ id }, prefix] = [await server.tenant(), unique("u")];
  const htpasswd = Array.from(
    { length: 60 },
    (_, index) => `${prefix}-${index}.:$2b$04$${"a".repeat(53)}`,
  ).join("\n");
  await server.admin.post(`/api/tenants/${id}/machine-users/import`, { htpasswd });
  const page = await open("machine-users", id);
  await page.push("Next");
  await page.shows(`${prefix}-49.`);
  await page.enter("Search", "-59.");
  await expect.poll(() => page.locator("tbody a").allTextContents()).toEqual([`${prefix}-59.`]);
  await page.reload();
  expect(await page.getByLabel("Search").inputValue()).toBe("-59.");
});
