import { hash } from "node:crypto";

/** A proxy that falls further behind than this empties its cache. */
const LENGTH = 1000;

/** Anyone may read the tail, so it names a subject only to those who know its id already. */
export const digestOf = (subject: string) => hash("sha256", subject, "base64url").slice(0, 16);

export type Tail = ReturnType<typeof createTail>;

/**
 * The latest revocations, for proxies. A cursor names a place in the log and is the same on every
 * replica. It covers the history and the entry at that place, so one from a restored database fits nowhere.
 */
export function createTail() {
  let entries: { cursor: string; digest: string }[] = [];
  let history = "";
  let position = 0;
  let cursor = "";

  function push(subject: string): void {
    cursor = `${position}.${digestOf(history + subject)}`;
    if (entries.push({ cursor, digest: digestOf(subject) }) > LENGTH) entries.shift();
  }

  return {
    cursor: () => cursor,

    /** Begins again, at the place where the log has this subject. */
    restart(newHistory: string, newPosition: number, subject: string): void {
      [entries, history, position] = [[], newHistory, newPosition];
      push(subject);
    },

    append(subjects: string[]): void {
      for (const subject of subjects) {
        position++;
        push(subject);
      }
    },

    /** Whether a cursor may come from a replica that read the log a moment later than this one. */
    isBehind: (other: string) => Number.parseInt(other, 10) > position,

    /** The digests of what was revoked after a cursor. Undefined if that cannot be told. */
    since(other: string): string[] | undefined {
      const index = entries.findLastIndex((entry) => entry.cursor === other);
      return index < 0 ? undefined : entries.slice(index + 1).map(({ digest }) => digest);
    },
  };
}
