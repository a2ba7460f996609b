import { defineConfig } from "vitest/config";

const limits = {
  testTimeout: 90_000,
  hookTimeout: 90_000,
  expect: { poll: { timeout: 20_000, interval: 25 } },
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
