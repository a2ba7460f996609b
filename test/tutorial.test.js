import { mkdirSync, symlinkSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { readDoc } from "./support/docs.js";
import { MAIN } from "./support/manager.js";
import { atEnd, tempDir } from "./support/servers.js";
import { freePort, isListening, launch, outputOf, ROOT, until } from "./support/system.js";

test("the tutorial works as it is written, on other ports", async () => {
  const [cwd, managerPort, servicePort] = [await tempDir(), await freePort(), await freePort()];
  const manager = `"${process.execPath}" "${MAIN}"`;
  const page = readDoc("docs/tutorial.md")
    .replace(/8080|8000/g, (port) => (port === "8080" ? managerPort : servicePort))
    .replace(/npx manager|npm start --/g, manager);
  const blocks = [...page.matchAll(/^```\w+\n(.*?)^```$/gms)].map(([, code]) => code);
  const [start, service, runService, guard, limit, oauth, listen, fire, revoke, ...rest] = blocks;
  expect(rest).toEqual([]);
  mkdirSync(join(cwd, "node_modules"));
  symlinkSync(ROOT, join(cwd, "node_modules/machine-manager"));
  writeFileSync(join(cwd, "service.mjs"), service);
  function inOwnTerminal(command) {
    const running = launch("sh", ["-c", `exec ${command}`], { cwd, env: { PORT: managerPort } });
    atEnd(running.stop);
    return running;
  }

  const server = inOwnTerminal(start);
  await until(() => server.stdout.includes("Created the tenant"));
  inOwnTerminal(runService);
  const listener = inOwnTerminal(listen);
  await until(async () => listener.stderr.includes("Listening") && (await isListening(servicePort)));
  const commands = [guard, limit, oauth, fire, revoke].join("");
  const output = await outputOf("sh", ["-ec", commands], { cwd });

  expect(output.match(/ \d{3}$/gm).join("")).toBe(" 401 200 200 200 429 200 401 401");
  for (const [, shown] of commands.matchAll(/^# (.*)/gm)) expect(output).toContain(shown);
  await expect.poll(() => listener.stdout).toContain('"ledger": "eu"');
});
