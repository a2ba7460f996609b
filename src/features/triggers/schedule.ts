import { Cron } from "croner";
import { invalid, messageOf } from "../../core/errors.js";

interface Schedule {
  cron: string;
  timeZone: string;
}

/** The first run after a time; null without a schedule. Throws if the schedule is malformed or never fires. */
export function nextRun({ cron, timeZone }: Schedule, after: Date): Date | null {
  checkTimeZone(timeZone);
  if (cron === "") return null;
  // Croner would also take a date, as a single run, and a seventh field for the year.
  if (![5, 6].includes(cron.split(/\s+/).length) || cron.includes(":")) {
    throw invalid('cron must have five fields, or six with seconds first, such as "30 2 * * *"');
  }
  let next: Date | null;
  try {
    next = new Cron(cron, { timezone: timeZone }).nextRun(after);
  } catch (error) {
    throw invalid(`cron is not valid: ${messageOf(error).replace("CronPattern: ", "")}`);
  }
  if (!next) throw invalid("cron never fires: there is no such date");
  return next;
}

function checkTimeZone(timeZone: string): void {
  try {
    // Later Node versions also take an offset, which an earlier replica could not read.
    if (/^[a-z]/i.test(timeZone) && new Intl.DateTimeFormat("en", { timeZone })) return;
  } catch {
    // Refused below.
  }
  throw invalid("timeZone must be an IANA time zone, such as Europe/Paris or UTC");
}
