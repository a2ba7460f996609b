import fc from "fast-check";
import { describe, expect, test } from "vitest";
import { createCredentialCache } from "../../src/auth/cache.js";
import { parseAuthorization } from "../../src/auth/presented.js";
import { couldExist, generateToken } from "../../src/auth/tokens.js";

fc.configureGlobal({ seed: 20_261, numRuns: 500 });
const text = fc.string({ unit: "binary" });

describe("the Authorization header", () => {
  test("Basic gives back any username without a colon, and any password", () => {
    const scheme = fc.mixedCase(fc.constant("basic"));
    fc.assert(
      fc.property(
        scheme,
        text.filter((name) => !name.includes(":")),
        text,
        (name, username, secret) => {
          const header = `${name} ${Buffer.from(`${username}:${secret}`).toString("base64")}`;
          expect(parseAuthorization(header)).toEqual({ username, secret });
        },
      ),
    );
  });

  test("Bearer gives back any token, whatever the case and spacing", () => {
    fc.assert(
      fc.property(
        fc.mixedCase(fc.constant("bearer")),
        fc.stringMatching(/^[ \t]+$/),
        fc.stringMatching(/^[!-~]+$/),
        (name, gap, secret) => {
          expect(parseAuthorization(name + gap + secret)).toEqual({ secret });
        },
      ),
    );
  });

  test("any other scheme is refused", () => {
    fc.assert(
      fc.property(
        text.filter((header) => !/^(basic|bearer)\s/i.test(header)),
        (header) => {
          expect(parseAuthorization(header)).toBeUndefined();
        },
      ),
    );
  });
});

test("a token's checksum catches any one wrong character", () => {
  fc.assert(
    fc.property(fc.integer({ min: 6, max: 54 }), fc.stringMatching(/^[0-9A-Za-z]$/), (index, char) => {
      const token = generateToken("muser_");
      expect(couldExist(token.slice(0, index) + char + token.slice(index + 1))).toBe(token[index] === char);
    }),
  );
});

test("a look-up that began before an eviction does not refill the cache", async () => {
  const cache = createCredentialCache(10);
  const identity = {
    id: "user",
    tenantId: "tenant",
    credentialId: "credential",
    enabled: true,
    expiresAt: Number.POSITIVE_INFINITY,
  };
  await cache.fill("key", async () => {
    cache.onRevocations(["user"]);
    return identity;
  });
  expect(cache.get("key")).toBeUndefined();
  await cache.fill("key", async () => identity);
  expect(cache.get("key")).toBe(identity);
});
