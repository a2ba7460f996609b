import { sql } from "kysely";
import type { Db } from "../db/tables.js";

/** Goes in the revocation log with each import, which is how every replica hears of it before it returns. */
export const IMPORT_MARK = "00000000-0000-0000-0000-000000000001";

/** Enough of a hash for 27 bits: with a million keys, under 1% of unknown text gets by. */
const CHARACTERS = 6;
const bitOf = (hash: string) => Buffer.from(hash.slice(0, CHARACTERS), "base64url").readUInt32BE() >>> 5;

export type ImportedKeys = ReturnType<typeof createImportedKeys>;

/**
 * Tells which text may be an imported key. Such a key has no checksum, so without this any text would cost a
 * query. It keeps a bit for each key's hash, in 16 MB, and reads the keys when first asked after a change.
 */
export function createImportedKeys(db: Db) {
  let bits: Uint8Array | undefined;
  let readUpTo: Date | null = null;
  const version = { wanted: 1, read: 0, ofHistory: 0 };
  let reading: Promise<void> | undefined;

  async function read(): Promise<void> {
    const { wanted, ofHistory, read } = version;
    const after = (ofHistory <= read && readUpTo) || new Date(0);
    // The end of the stored text is the hash, also after a rotation has ended the key.
    const { starts, last } = await db
      .selectFrom("credentials")
      .select(
        sql<string | null>`string_agg(left(right(token_hash, 43), ${sql.lit(CHARACTERS)}), '')`.as("starts"),
      )
      .select(sql<Date | null>`max(imported_at)`.as("last"))
      .where("importedAt", ">", after)
      .executeTakeFirstOrThrow();
    for (let at = 0; starts && at < starts.length; at += CHARACTERS) {
      const bit = bitOf(starts.slice(at, at + CHARACTERS));
      bits ??= new Uint8Array(2 ** 24);
      bits[bit >>> 3] = (bits[bit >>> 3] ?? 0) | (1 << (bit & 7));
    }
    readUpTo = last ?? after;
    version.read = wanted;
  }

  return {
    async mayHold(hash: string): Promise<boolean> {
      for (const { wanted } = version; version.read < wanted; ) {
        reading ??= read().finally(() => {
          reading = undefined;
        });
        await reading;
      }
      const bit = bitOf(hash);
      return ((bits?.[bit >>> 3] ?? 0) & (1 << (bit & 7))) !== 0;
    },

    /** Whether none are stored, as far as is known now. */
    areNone: () => !bits && version.read === version.wanted,

    hear(subjects: string[]): void {
      if (subjects.includes(IMPORT_MARK)) version.wanted++;
    },

    /** For when imports may have gone unheard, or the database may be another. */
    forget(): void {
      version.ofHistory = ++version.wanted;
    },
  };
}
