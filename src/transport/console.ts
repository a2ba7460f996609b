import { readdir, readFile } from "node:fs/promises";
import { extname } from "node:path";
import { promisify } from "node:util";
import { gzip } from "node:zlib";
import { ApiError, notFound } from "../core/errors.js";
import { type Endpoint, type Request, send } from "./http/exchange.js";
import { getOnly } from "./probes.js";

const BUILT = new URL("../../console/", import.meta.url);

const TYPES: Record<string, string> = {
  ".html": "text/html; charset=utf-8",
  ".js": "text/javascript; charset=utf-8",
  ".css": "text/css; charset=utf-8",
  ".svg": "image/svg+xml",
};

const SAFETY = {
  "content-security-policy":
    "default-src 'self'; base-uri 'none'; object-src 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'",
  "x-frame-options": "DENY",
  "x-content-type-options": "nosniff",
  "referrer-policy": "no-referrer",
  "cross-origin-opener-policy": "same-origin",
};

export const isForConsole = (path: string, { headers }: Request) =>
  path === "/console" ||
  path.startsWith("/console/") ||
  (path === "/" && /text\/html/.test(headers.accept ?? ""));

type Files = Map<string, { type?: string; plain: Buffer; zipped: Buffer }>;

/** The built files by path, read when first asked for. No request's text ever names a file. */
async function load(): Promise<Files> {
  const assets = await readdir(new URL("assets", BUILT)).catch(() => {
    throw new ApiError("NOT_FOUND", "The console has not been built. Run npm run setup");
  });
  const files = ["index.html", ...assets.map((name) => `assets/${name}`)].map(async (name) => {
    const plain = await readFile(new URL(name, BUILT));
    return [
      `/console/${name}`,
      { type: TYPES[extname(name)], plain, zipped: await promisify(gzip)(plain) },
    ] as const;
  });
  return new Map(await Promise.all(files));
}

/** Serves the single page at every address under `/console/`, and its assets. */
export function consoleEndpoint(): Endpoint {
  let files: Files | undefined;
  return getOnly(async (exchange) => {
    const { path, request } = exchange;
    if (!path.startsWith("/console/")) return send(exchange, 302, { location: "console/" }, "");
    files ??= await load();
    const isAsset = path.startsWith("/console/assets/");
    const file = files.get(isAsset ? path : "/console/index.html");
    if (!file) throw notFound("File");
    if (!isAsset) {
      // The page names its assets by relative paths, which depend on how deep its own address is.
      const up = "../".repeat(path.split("/").length - 3);
      const page = file.plain.toString().replaceAll('"./assets/', `"./${up}assets/`);
      return send(exchange, 200, { ...SAFETY, "content-type": file.type, "cache-control": "no-cache" }, page);
    }
    const takesGzip = /\bgzip\b(?!;\s*q=0(\.0*)?\s*(,|$))/.test(`${request.headers["accept-encoding"]}`);
    const headers = {
      ...SAFETY,
      "content-type": file.type,
      // An asset's name holds a hash of its content.
      "cache-control": "public, max-age=31536000, immutable",
      vary: "accept-encoding",
      ...(takesGzip && { "content-encoding": "gzip" }),
    };
    send(exchange, 200, headers, takesGzip ? file.zipped : file.plain);
  });
}
