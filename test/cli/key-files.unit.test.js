import { expect, test } from "vitest";
import { checkColumns, toKey } from "../../src/cli/keys/columns.js";
import { readRows } from "../../src/cli/keys/records.js";

const KEY = "sk_live_0123456789abcdefghij";

function read(text, ignored = []) {
  const rows = readRows(text);
  checkColumns(rows, ignored);
  return rows.map((row) => toKey(row, ignored));
}

test.each([
  `username,key,scopes,expiresAt\nbilling,${KEY},"a,b",2030-01-31T00:00:00Z\n`,
  `\uFEFFUser name;API key;Scopes;Expires\r\n;;;\r\n\r\nbilling;${KEY};a,b;2030-01-31\r\n;;;\r\n\x1a`,
  `sep=\t\rKeys, "as of" May\r\rusername\tkey\tscopes\texpires_at\t\rbilling\t${KEY}\t{a,b}\t2030-01-31 01:00:00+01\t`,
  `"key" | "username" | "scope" | "expires"\n "${KEY}" | billing | a b | 1896048000000`,
  `\n{"username": "billing", "key": "${KEY}", "scopes": ["a", "b"], "expiresAt": 1896048000, "name": null}\r\n`,
  `{"username": "billing", "importedKey": {"plain": "${KEY}"}, "scopes": "a b", "expires_at": "2030-01-31"}`,
])("%j gives the same key", (text) => {
  expect(read(text)).toMatchObject([
    {
      username: "billing",
      importedKey: { plain: KEY },
      scopes: ["a", "b"],
      expiresAt: { seconds: 1_896_048_000n },
    },
  ]);
});

test.each([
  [`billing,${KEY}`, "no header"],
  [`username,key,revoked\nbilling,${KEY},true`, 'Unknown column "revoked"'],
  [`username,key,Key\nbilling,${KEY},${KEY}`, "twice"],
  [`username,key,enabled\nbilling,${KEY}`, "fewer cells"],
  [`username,key\nbilling,${KEY},more`, "no column's name"],
  [`username,key\nbilling,"${KEY}`, "Line 2: a quotation mark"],
  ["username,key\nbilling,1.23457E+25", "rounded the key"],
  [`username,key,enabled\nbilling,${KEY},maybe`, "true or false"],
  [`username,key,expires\nbilling,${KEY},31/01/2030`, "date and time"],
  [`[{"key": "${KEY}"}]`, "JSON array"],
  [`{"username": "a", "key": "${KEY}"}\n{"key": ${KEY}}`, "Line 2 is not valid JSON"],
])("%j is refused, without quoting the key", (text, cause) => {
  expect(() => read(text)).toThrow(cause);
  expect(() => read(text)).not.toThrow(KEY);
});

test("a column can be left out", () => {
  expect(read(`username,key,Created at,enabled\nbilling,${KEY},May,f`, ["createdat"])).toMatchObject([
    { enabled: false },
  ]);
});
