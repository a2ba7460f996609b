import { once } from "node:events";
import http, { type IncomingMessage } from "node:http";
import https from "node:https";
import type { Json } from "../../api/decode-json.js";
import { parseJsonText } from "../../core/json-text.js";
import { type AllowList, checkKeysUrl } from "../backends/address-guard.js";
import { createLookups } from "../backends/sending/lookups.js";

const TIMEOUT_MS = 2000;
const MAX_BYTES = 256 * 1024;

/** Fetches an issuer's documents through the address guard. It follows no redirect. */
export function createJsonFetcher(allow: AllowList): (tenantId: string, url: string) => Promise<Json> {
  const lookupFor = createLookups(allow);
  return async (tenantId, text) => {
    const url = checkKeysUrl(allow, text, "The issuer's URL");
    const options = {
      agent: false,
      lookup: lookupFor(tenantId),
      signal: AbortSignal.timeout(TIMEOUT_MS),
      headers: { accept: "application/json", "user-agent": "machine-manager" },
    };
    const request = (url.protocol === "https:" ? https : http).get(url, options).on("error", () => {});
    try {
      const [response] = (await once(request, "response")) as [IncomingMessage];
      if (response.statusCode !== 200) throw new Error(`The issuer answered ${response.statusCode}`);
      let body = Buffer.alloc(0);
      for await (const chunk of response) {
        body = Buffer.concat([body, chunk]);
        if (body.length > MAX_BYTES) throw new Error("The issuer's reply is over 256 KiB");
      }
      return parseJsonText(body.toString(), "The issuer's reply") as Json;
    } finally {
      request.destroy();
    }
  };
}
