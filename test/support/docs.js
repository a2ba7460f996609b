import { readFileSync } from "node:fs";
import { join } from "node:path";
import { MAIN } from "./manager.js";
import { outputOf, ROOT } from "./system.js";

export const readDoc = (path) => readFileSync(join(ROOT, path), "utf8");

/** The first fenced block of a page that is in this language and holds this text. */
export function codeBlock(path, language, containing = "") {
  const blocks = [...readDoc(path).matchAll(/^```(\w+)\n(.*?)^```$/gms)];
  const block = blocks.find(([, name, code]) => name === language && code.includes(containing));
  if (!block) throw new Error(`${path} has no ${language} block with "${containing}"`);
  return block[2];
}

/** Runs a block of shell commands, which must all succeed, and returns their output. */
export const runBlock = (block, options) =>
  outputOf("bash", ["-ec", block.replaceAll("npx manager", `"${process.execPath}" "${MAIN}"`)], options);
