import { mkdirSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { basic, unique } from "../support/api.js";
import { codeBlock } from "../support/docs.js";
import { cli, shared as server, tempDir } from "../support/servers.js";
import { outputOf, ROOT } from "../support/system.js";

const PAGE = "docs/grpc.md";

async function generate(cwd, flag, file, language) {
  await outputOf("sh", ["-c", codeBlock(PAGE, "sh", flag)], { cwd, env: { MANAGER: ROOT } });
  writeFileSync(join(cwd, file), codeBlock(PAGE, language));
}

async function expectToWork(command, args, refusal) {
  const user = await server.machineUser();
  const callWith = (TOKEN) => outputOf(command, args, { env: { ADDRESS: new URL(server.url).host, TOKEN } });
  expect(await callWith(user.token)).toBe(`${user.id}\n`);
  expect(await callWith("muser_wrong")).toBe(`${refusal}\n`);
}

test("the docs' Python client is generated, calls, and reads an error's reason", async () => {
  const dir = await tempDir();
  await generate(dir, "--python_out", "main.py", "python");
  await expectToWork("/usr/bin/python3", [join(dir, "main.py")], "UNAUTHENTICATED INVALID_CREDENTIALS");
});

test("the docs' Go client is generated, calls, and reads an error's reason", async () => {
  const home = await tempDir();
  const cwd = join(home, "src/example");
  mkdirSync(cwd, { recursive: true });
  await generate(cwd, "--go_out", "main.go", "go");
  // Debian's Go libraries are a GOPATH, so the build needs no network.
  await outputOf("go", ["build", "-o", "client"], {
    cwd,
    env: {
      GO111MODULE: "off",
      GOPATH: `${home}:/usr/share/gocode`,
      GOCACHE: join(home, "cache"),
      CGO_ENABLED: "0",
    },
  });
  await expectToWork(join(cwd, "client"), [], "Unauthenticated ERROR_REASON_INVALID_CREDENTIALS");
});

test("a file from Apache's htpasswd imports and verifies", async () => {
  const username = unique("apache");
  const input = await outputOf("htpasswd", ["-nbB", username, "pässword:1"]);
  expect((await cli(["machine-user", "import", "-"], { env: server.env, input })).code).toBe(0);
  expect(await server.check(basic(username, "pässword:1"))).toBe(200);
});
