import type { Command } from "commander";
import { withSettings } from "../arguments.js";

export function addBackup(program: Command): void {
  withSettings(program.command("backup <file>"), ["databaseUrl"])
    .description("write a consistent copy of the database; servers may keep running; - is standard output")
    .action(async (file: string, _options, command: Command) => {
      await (await import("../backups.js")).backUp(file, command);
    });

  withSettings(program.command("restore <file>"), ["databaseUrl"])
    .description("fill a new database or data directory from a backup of either store; - is standard input")
    .action(async (file: string, _options, command: Command) => {
      await (await import("../backups.js")).restoreFrom(file, command);
    });
}
