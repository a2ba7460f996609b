import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { MAIN } from "../support/manager.js";
import { cli, shared as server, tempDir } from "../support/servers.js";
import { outputOf, run } from "../support/system.js";

/** Runs the CLI at a terminal of 80 columns, and types `input`. */
async function atTerminal(line, MANAGER_TENANT, input = "") {
  const command = `stty cols 80; "${process.execPath}" "${MAIN}" ${line}`;
  const typed = `(sleep 4; printf "$1") | script -qec "$0" /dev/null`;
  const { code, stdout } = await run("sh", ["-c", typed, command, input], {
    env: { ...server.env, MANAGER_TENANT },
  });
  return { code, text: stdout.replaceAll("\r", "") };
}

test.concurrent("at 80 columns a row is one line, with the name first", async () => {
  const user = await server.machineUser({
    name: "A long name ".repeat(9),
    expiresAt: "2099-01-01T00:00:00Z",
  });
  const { text } = await atTerminal("machine-user list", user.tenantId);
  expect(Math.max(...text.split("\n").map((line) => line.length))).toBeLessThanOrEqual(80);
  expect(
    text
      .trim()
      .split("\n")
      .map((line) => line.split(" ")[0]),
  ).toEqual(["USERNAME", user.username]);
});

test.concurrent("rotate asks before it ends a live token", async () => {
  const { tenantId, username, token } = await server.machineUser();
  const refused = await atTerminal(`machine-user rotate ${username}`, tenantId, "n\\n");
  expect([
    refused.code,
    refused.text.includes("Really end the live token"),
    await server.check(token),
  ]).toEqual([1, true, 200]);
  expect((await atTerminal(`machine-user rotate ${username}`, tenantId, "y\\n")).code).toBe(0);
  expect(await server.check(token)).toBe(401);
});

test.concurrent.each([
  [
    "bash",
    'source "$FILE"; COMP_WORDS=(manager -t x machine-user rotate u --gr); COMP_CWORD=6; _manager; echo $COMPREPLY',
  ],
  [
    "zsh",
    'compdef() { :; }; compadd() { print -l -- $@; }; source "$FILE"; words=(manager -t x machine-user rotate u --gr); CURRENT=7; _manager',
  ],
  ["fish", 'source "$FILE"; complete -C "manager -t x machine-user rotate u --gr"'],
])("%s completes a command's flag", async (shell, script) => {
  const HOME = await tempDir();
  const FILE = join(HOME, "completion");
  writeFileSync(FILE, (await cli(["completion", shell])).stdout);
  expect((await outputOf(shell, ["-c", script], { env: { FILE, HOME } })).split("\n")).toContain("--grace");
});

test.concurrent.each([
  [
    "bash",
    `source "$FILE"; COMP_WORDS=(manager -t $TENANT machine-user get ""); COMP_CWORD=5; _manager; eval "echo \${COMPREPLY[-1]}"`,
  ],
  [
    "zsh",
    'compdef() { :; }; compadd() { print -rl -- $@; }; source "$FILE"; words=(manager -t $TENANT machine-user get ""); CURRENT=6; _manager',
  ],
  ["fish", 'source "$FILE"; complete -C "manager -t $TENANT machine-user get "'],
])("%s completes a name, and does not run it", async (shell, script) => {
  const { tenantId, username } = await server.machineUser({ username: "a $(echo ran) b" });
  const HOME = await tempDir();
  const FILE = join(HOME, "completion");
  writeFileSync(FILE, (await cli(["completion", shell])).stdout);
  writeFileSync(join(HOME, "manager"), `#!/bin/sh\nexec "${process.execPath}" "${MAIN}" "$@"`, {
    mode: 0o755,
  });
  const env = { ...server.env, FILE, HOME, TENANT: tenantId, PATH: `${HOME}:${process.env.PATH}` };
  expect((await outputOf(shell, ["-c", script], { env })).split("\n")).toContain(username);
});
