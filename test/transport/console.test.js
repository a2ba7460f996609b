import { expect, test } from "vitest";
import { rawRequest } from "../support/protocols.js";
import { shared as server, startServer } from "../support/servers.js";

const browse = (url) => fetch(url, { headers: { accept: "text/html" }, redirect: "manual" });

test("a browser is sent to the console, which is small, cached and shut in", async () => {
  expect([(await browse(server.url)).headers.get("location"), (await fetch(server.url)).status]).toEqual([
    "console/",
    404,
  ]);
  const page = await browse(`${server.url}/console/triggers/any`);
  expect(page.headers.get("content-security-policy")).toMatch(/^default-src 'self';.*frame-ancestors 'none'/);
  const scripts = [...(await page.text()).matchAll(/src="([^"]+)"/g)];
  expect(scripts).toHaveLength(1);
  const { headers } = await fetch(new URL(scripts[0][1], page.url));
  expect([headers.get("content-encoding"), headers.get("cache-control")]).toEqual([
    "gzip",
    expect.stringContaining("immutable"),
  ]);
  expect(Number(headers.get("content-length"))).toBeLessThan(250_000);
  const outside = await rawRequest(
    server.url,
    "GET /console/assets/../../../package.json HTTP/1.1\r\nHost: a\r\n\r\n",
  );
  expect(outside.status).toBe(404);
});

test("MANAGER_CONSOLE=off serves none", async () => {
  const { url, stdout } = await startServer({ MANAGER_CONSOLE: "off" });
  expect([
    (await browse(url)).status,
    (await browse(`${url}/console/`)).status,
    stdout.includes("console"),
  ]).toEqual([404, 404, false]);
});
