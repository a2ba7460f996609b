import { expect, test } from "vitest";
import { readSettings } from "../../src/server/settings.js";

test.each([
  [{ port: "80a" }, "PORT (--port) must be a whole number from 0 to 65535"],
  [{ databaseUrl: "mysql://root:hunter22@db" }, "DATABASE_URL (--database-url) must be a URL such as"],
  [{ bootstrapToken: "pfy_hunter22" }, "MANAGER_BOOTSTRAP_TOKEN"],
  [{ encryptionKey: "hunter22" }, "MANAGER_ENCRYPTION_KEY"],
  [{ retrySchedule: "5s,,5m" }, "MANAGER_RETRY_SCHEDULE"],
  [{ retrySchedule: "5" }, "such as 5s"],
  [{ callbackAllow: "10.0.0.0/99" }, "MANAGER_CALLBACK_ALLOW"],
  [{ callbackTimeout: "5m" }, "100ms to 30s"],
  [{ tlsCert: "no/such/file" }, "readable PEM file"],
  [{ tlsCert: new URL("test-only.crt", import.meta.url).pathname }, "must be set together"],
])("%j is refused by name, without its value", (options, message) => {
  expect(() => readSettings(options)).toThrow(message);
  expect(() => readSettings(options)).not.toThrow("hunter22");
});

test("an empty value means the default", () => {
  expect(readSettings({ port: "", retrySchedule: " " })).toMatchObject({
    port: 8080,
    retrySchedule: [5e3, 3e5, 18e5, 72e5, 18e6, 36e6, 36e6],
  });
});
