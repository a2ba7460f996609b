import { afterEach, expect, test, vi } from "vitest";
import { readSettings } from "../../src/server/read-settings.js";

afterEach(() => vi.unstubAllEnvs());

test.each([
  [{ DATABASE_URL: "postgres://a", DATABASE_URL_FILE: "/dev/null" }, "both set"],
  [{ DATABASE_URL: "", DATABASE_URL_FILE: "/dev/null" }, "the file is empty"],
  [{ MANAGER_ENCRYPTION_KEY_FILE: "hunter22" }, /MANAGER_ENCRYPTION_KEY_FILE.*no such file/],
  [{ MANAGER_BOOTSTRAP_TOKEN_FILE: import.meta.filename }, /^MANAGER_BOOTSTRAP_TOKEN_FILE .*pfy_/],
  [{ HOST: "not a host" }, /^HOST /],
])("the environment %j is refused by name", (env, cause) => {
  for (const [name, value] of Object.entries(env)) vi.stubEnv(name, value);
  expect(() => readSettings({})).toThrow(cause);
  expect(() => readSettings({})).not.toThrow("hunter22");
});

test("MANAGER_HOST wins over HOST, and the flag over both", () => {
  vi.stubEnv("HOST", "x86_64-conda-linux-gnu");
  expect(readSettings({})).toMatchObject({ host: "x86_64-conda-linux-gnu", sources: { host: "HOST" } });
  vi.stubEnv("MANAGER_HOST", "::1");
  expect([readSettings({}).host, readSettings({ host: "0.0.0.0" }).host]).toEqual(["::1", "0.0.0.0"]);
});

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
