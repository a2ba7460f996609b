/**
 * The Unicode blocks whose letters have a case. Never change them: a migration built SQL's `name_key` from this
 * list.
 */
const CASED =
  /[A-Z\u00c0-\u02ff\u0370-\u058f\u10a0-\u13ff\u1c90-\u1cbf\u1e00-\u1fff\u2100-\u2cff\ua640-\ua7bf\uff21-\uff3a\u{10400}-\u{104ff}\u{1e900}-\u{1e921}]/gu;

function fold(letter: string): string {
  const lower = letter.toLowerCase();
  return lower === "ς" ? "σ" : lower.length === letter.length ? lower : letter;
}

/** Two names are the same if their keys are. SQL's `name_key` gives the same key in any locale. */
export const nameKey = (name: string) => name.normalize("NFC").replace(CASED, fold);

/** The letters that `nameKey` changes, and in the same order what they become. */
export function caseTable(): { from: string; to: string } {
  let all = "";
  for (let point = 0; point < 0x1f000; point++) all += String.fromCodePoint(point);
  const letters = (all.match(CASED) ?? []).filter((letter) => fold(letter) !== letter);
  return { from: letters.join(""), to: letters.map(fold).join("") };
}
