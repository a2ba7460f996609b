import { createInterface } from "node:readline/promises";
import { Writable } from "node:stream";
import { buffer } from "node:stream/consumers";
import { invalid } from "../core/errors.js";
import { decodeText } from "../core/text.js";
import { printable } from "./output.js";

async function ask(question: string, { hidden }: { hidden: boolean }): Promise<string> {
  const nowhere = new Writable({ write: (_chunk, _encoding, done) => done() });
  const terminal = createInterface({
    input: process.stdin,
    output: hidden ? nowhere : process.stderr,
    terminal: true,
  });
  if (hidden) process.stderr.write(question);
  try {
    return await new Promise((resolve, reject) => {
      terminal.once("close", () => reject(new Error("Cancelled")));
      terminal.question(question).then(resolve, () => reject(new Error("Cancelled")));
    });
  } finally {
    terminal.close();
    if (hidden) process.stderr.write("\n");
  }
}

export async function confirm(action: string): Promise<void> {
  if (!process.stdin.isTTY) throw invalid(`Add --yes to ${action}: there is no terminal to ask on`);
  const answer = await ask(`Really ${printable(action)}? [y/N] `, { hidden: false });
  if (!/^y(es)?$/i.test(answer.trim())) throw new Error("Cancelled");
}

const readStandardInput = async () => decodeText(await buffer(process.stdin), "Standard input");

/** A token or key, from a prompt or standard input. Never from an argument, which `ps` and the shell's history show. */
export async function readToken(what = "Token"): Promise<string> {
  const token = (
    process.stdin.isTTY ? await ask(`${what}: `, { hidden: true }) : await readStandardInput()
  ).trim();
  if (token === "") throw invalid(`Give the ${what.toLowerCase()} on standard input`);
  return token;
}

/** From a prompt, or from standard input less its final line break. Never from an argument, which `ps` shows. */
export async function readPassword(): Promise<string> {
  const { isTTY } = process.stdin;
  const password = isTTY
    ? await ask("Password: ", { hidden: true })
    : (await readStandardInput()).replace(/\r?\n$/, "");
  // The server would take nothing as a request for a token.
  if (password === "") throw invalid("The password is empty");
  if (isTTY && password !== (await ask("Again: ", { hidden: true }))) throw invalid("The passwords differ");
  return password;
}
