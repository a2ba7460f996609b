import { Argument, type Command } from "commander";
import { print } from "../output.js";

/** For each command's path, such as "machine-user create", the words that may follow it. */
function wordsByPath(command: Command, path = "", inherited: string[] = ["--help"]): Table {
  const flags = [...command.options.flatMap(({ long }) => long ?? []), ...inherited];
  const choices = command.registeredArguments.flatMap(({ argChoices }) => argChoices ?? []);
  return [
    [path, [...command.commands.map((each) => each.name()), ...choices, ...flags]],
    ...command.commands.flatMap((each) => wordsByPath(each, `${path} ${each.name()}`.trim(), flags)),
  ];
}

type Table = [path: string, words: string[]][];

/** Shell functions that bash and zsh both read: the words for a path, and those that follow what has been typed. */
const posix = (table: Table) => `_manager_words() {
  case "$1" in
${table.map(([path, words]) => `    "${path}") echo "${words.join(" ")}" ;;`).join("\n")}
  esac
}
_manager_next() {
  local at="" word
  for word in "$@"; do
    [ -n "$(_manager_words "\${at:+$at }$word")" ] && at="\${at:+$at }$word"
  done
  _manager_words "$at"
}`;

const scripts: Record<string, (table: Table) => string> = {
  bash: (table) => `${posix(table)}
_manager() {
  COMPREPLY=($(compgen -W "$(_manager_next "\${COMP_WORDS[@]:1:COMP_CWORD-1}")" -- "\${COMP_WORDS[COMP_CWORD]}"))
}
complete -o default -F _manager manager`,

  zsh: (table) => `${posix(table)}
_manager() {
  compadd -- $(_manager_next "\${(@)words[2,CURRENT-1]}") || _files
}
(( $+functions[compdef] )) || { autoload -Uz compinit && compinit; }
compdef _manager manager`,

  fish: (table) => `function __manager_words
  switch "$argv[1]"
${table.map(([path, words]) => `    case "${path}"\n      printf '%s\\n' ${words.join(" ")}`).join("\n")}
  end
end
function __manager_next
  set -l at ""
  for word in (commandline -opc)[2..]
    set -l next (string trim -- "$at $word")
    count (__manager_words "$next") >/dev/null; and set at $next
  end
  __manager_words "$at"
end
complete -c manager -a '(__manager_next)'`,
};

export function addCompletion(program: Command): void {
  program
    .command("completion")
    .description("print a script that completes commands and flags")
    .addArgument(new Argument("<shell>").choices(Object.keys(scripts)))
    .action((shell: string) => print(scripts[shell]?.(wordsByPath(program)) ?? ""));
}
