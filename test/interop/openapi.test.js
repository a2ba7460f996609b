import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { codeBlock } from "../support/docs.js";
import { shared as server, tempDir } from "../support/servers.js";
import { outputOf } from "../support/system.js";

const EXACT = `
import type { components } from "./manager.js";
type Schemas = components["schemas"];
type Same<A, B> = [A, B] extends [B, A] ? true : false;
export const exact: true[] = [
  true as Same<Schemas["Delivery"]["status"], "pending" | "succeeded" | "failed">,
  true as Same<Schemas["PersonalAccessToken"]["role"], "admin" | "editor" | "viewer">,
  true as Same<Schemas["MachineUser"]["createdAt"], string>,
  true as Same<Schemas["MachineUser"]["expiresAt"], string | undefined>,
  true as Same<Schemas["HourlyUsage"]["admitted"], number>,
];
`;

test("the docs' typed client is generated from /openapi.json, compiles strictly, and runs", async () => {
  const cwd = await tempDir();
  const local = (language, containing) =>
    codeBlock("docs/rest.md", language, containing).replace("http://127.0.0.1:8080", server.url);
  writeFileSync(join(cwd, "package.json"), '{"type": "module"}');
  await outputOf("sh", ["-ec", local("sh", "openapi-typescript")], { cwd });
  writeFileSync(join(cwd, "main.ts"), local("ts", "openapi-fetch") + EXACT);
  await outputOf("npx", ["tsc", "--strict", "--module", "nodenext", "--types", "node", "main.ts"], { cwd });
  const env = { MANAGER_TOKEN: server.adminToken };
  expect(await outputOf(process.execPath, ["main.js"], { cwd, env })).toBe("bootstrap is an admin\n");
});
