import { readFile } from "node:fs/promises";
import { join } from "node:path";
import { launch, outputOf, ROOT, until } from "./system.js";

export const MAIN = join(ROOT, "dist/src/cli/main.js");

export const launchManager = (env, { main = MAIN, ...options } = {}) =>
  launch(process.execPath, [main], { env: { PORT: "0", ...env }, ...options });

/** Starts the built server as a process of its own, and waits until it listens. */
export async function startManager(env, options) {
  const running = launchManager(env, options);
  const url = await until(() => {
    if (running.child.exitCode !== null) throw new Error(`The server did not start:\n${running.stderr}`);
    return /listening on (\S+)\n/.exec(running.stdout)?.[1];
  });
  const saved = await readFile(join(env.MANAGER_DATA_DIR, "admin-token"), "utf8").catch(() => "");
  return Object.assign(running, { url, env, adminToken: saved.trim() });
}

/** Builds a commit of this repository in an empty folder. */
export async function buildCommit(commit, home) {
  await outputOf("sh", ["-c", 'git archive "$0" | tar -x -C "$1"', commit, home], { cwd: ROOT });
  await outputOf("npm", ["ci", "--include=dev"], { cwd: home });
  return home;
}
