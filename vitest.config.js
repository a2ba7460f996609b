import { defineConfig } from "vitest/config";

// These only catch a hang. On two busy cores, a test that restarts the embedded store takes over a minute.
const limits = {
  testTimeout: 300_000,
  hookTimeout: 300_000,
  expect: { poll: { timeout: 60_000, interval: 25 } },
};
const project = (name, test) => ({ test: { name, ...limits, ...test } });
const api = {
  include: ["test/**/*.test.js"],
  exclude: ["**/*.unit.test.js", "test/{faults,interop,bench}/**"],
};

export default defineConfig({
  test: {
    globalSetup: "test/support/global-setup.js",
    maxWorkers: 3,
    projects: [
      project("unit", { include: ["test/**/*.unit.test.js"] }),
      project("embedded", { ...api, provide: { store: "embedded" } }),
      project("postgres", { ...api, provide: { store: "postgres" } }),
      project("faults", { include: ["test/faults/*.test.js"], provide: { store: "postgres" } }),
      project("interop", { include: ["test/interop/*.test.js"], provide: { store: "postgres" } }),
    ],
  },
});
