import { hash } from "node:crypto";

/** A proxy that falls further behind than this empties its cache. */
const LENGTH = 1000;

/** Anyone may ask for recent revocations. They get digests, which mean something only to those who know the ids. */
export const digestOf = (subject: string) => hash("sha256", subject, "base64url").slice(0, 16);

/**
 * The end of the revocation log, kept in memory for proxies. A cursor names a place in the log, and is the same on
 * every replica. It includes a digest of the database's identity and of the entry at that place, so a cursor from
 * before a restore matches nothing.
 */
export interface RecentRevocations {
  cursor(): string;
  /** Starts again in another history of the database, at the place where its log has this subject. */
  restart(history: string, position: number, subject: string): void;
  append(subjects: string[]): void;
  /** Whether a cursor is ahead of this replica, as one is from a replica that read the log a moment later. */
  isBehind(cursor: string): boolean;
  /** The digests of what was revoked after a cursor. Undefined if the cursor is too old or unknown. */
  since(cursor: string): string[] | undefined;
}

export function createRecentRevocations(): RecentRevocations {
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
    restart(newHistory, newPosition, subject) {
      [entries, history, position] = [[], newHistory, newPosition];
      push(subject);
    },
    append(subjects) {
      for (const subject of subjects) {
        position++;
        push(subject);
      }
    },
    isBehind: (other) => Number.parseInt(other, 10) > position,
    since(other) {
      const index = entries.findLastIndex((entry) => entry.cursor === other);
      return index < 0 ? undefined : entries.slice(index + 1).map(({ digest }) => digest);
    },
  };
}
