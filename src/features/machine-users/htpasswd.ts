import { isWeakHash } from "../../auth/passwords/weak.js";
import { storedUsername } from "../../auth/username.js";
import { ApiError, invalid, type Reason } from "../../core/errors.js";
import { isStorable } from "../../core/text.js";
import { isBcryptHash } from "./hashes.js";

export interface Entry {
  line: number;
  username: string;
  usernameKey: string;
  passwordHash: string;
}

/** Reads `username:hash[:comment]` lines. Errors give line numbers and quote nothing: a line may hold a password. */
export function parseHtpasswd(text: string): Entry[] {
  const entries = new Map<string, Entry>();
  const problems: string[] = [];
  // Ctrl-Z ends files that DOS tools wrote. Trimming also drops the byte-order marks of joined files.
  const lines = (text.endsWith("\x1a") ? text.slice(0, -1) : text)
    .split(/\r\n|\r|\n/)
    .map((line) => line.trim());
  for (const [index, content] of lines.entries()) {
    if (content === "" || content.startsWith("#")) continue;
    try {
      const entry = parseLine(content, index + 1);
      const earlier = entries.get(entry.usernameKey);
      if (earlier) throw invalid(`the username is on line ${earlier.line} too`);
      entries.set(entry.usernameKey, entry);
    } catch (error) {
      if (problems.push(`line ${index + 1}: ${ApiError.from(error).message}`) > SHOWN) break;
    }
  }
  if (problems.length > 0) throw importFailure("INVALID_REQUEST", problems);
  if (entries.size === 0) throw invalid("htpasswd: the file is empty: it has no username:hash lines");
  return [...entries.values()];
}

function parseLine(content: string, line: number): Entry {
  const [username, passwordHash] = content.split(":", 2).map((part) => part.trim());
  if (!username || !passwordHash) throw invalid("expected username:hash");
  if ([...username].length > 200 || !isStorable(username))
    throw invalid("the username is too long, or is not text");
  if (!isWeakHash(passwordHash) && !isBcryptHash(passwordHash, "the hash"))
    throw invalid("the hash is not bcrypt, $apr1$ or {SHA}; make it with htpasswd -B");
  return { line, ...storedUsername(username), passwordHash };
}

const SHOWN = 20;

export function importFailure(reason: Reason, problems: string[]): ApiError {
  const more = problems.length > SHOWN ? ["and more"] : [];
  return new ApiError(reason, ["Nothing was imported:", ...problems.slice(0, SHOWN), ...more].join("\n"));
}
