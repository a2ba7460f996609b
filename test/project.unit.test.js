import { existsSync, readdirSync } from "node:fs";
import { dirname, join, relative } from "node:path";
import { expect, test } from "vitest";
import { definitions } from "../src/server/settings.js";
import { readDoc } from "./support/docs.js";
import { ROOT } from "./support/system.js";

const LAYERS = [
  ["cli", "console"],
  ["server", "client"],
  ["transport", "features"],
  ["api"],
  ["auth"],
  ["db"],
  ["core"],
];

test("imports point one way, and never across a layer", () => {
  const folderOf = (path) => path.split("/")[0];
  const layerOf = (path) => LAYERS.findIndex((folders) => folders.includes(folderOf(path)));
  const files = readdirSync(join(ROOT, "src"), { recursive: true }).filter((file) => /\.tsx?$/.test(file));
  const upward = files.flatMap((file) =>
    [...readDoc(`src/${file}`).matchAll(/(?:from |import\()"(\.[^"]+)"/g)]
      .map(([, specifier]) => join(dirname(file), specifier))
      .filter(
        (target) =>
          !target.startsWith("../gen/") &&
          folderOf(target) !== folderOf(file) &&
          layerOf(target) <= layerOf(file),
      )
      .map((target) => `${file} imports ${target}`),
  );
  expect(files.filter((file) => layerOf(file) < 0)).toEqual([]);
  expect(upward).toEqual([]);
});

test("the docs list every setting with its default", () => {
  for (const { env, fallback } of Object.values(definitions)) {
    expect(readDoc("docs/settings.md")).toContain(`| \`${env}\` | ${fallback ? `\`${fallback}\`` : ""}`);
  }
});

test("the docs' links lead somewhere", () => {
  const pages = ["README.md", ...readdirSync(join(ROOT, "docs")).map((page) => `docs/${page}`)];
  const anchorsOf = (page) =>
    [...readDoc(page).matchAll(/^#+ (.*)/gm)].map(([, title]) =>
      title.toLowerCase().replace(/[:?]/g, "").replaceAll(" ", "-"),
    );
  for (const page of pages) {
    for (const [link, file, anchor] of readDoc(page).matchAll(/\]\(([\w./-]*)(?:#([\w-]+))?\)/g)) {
      const target = file ? relative(ROOT, join(ROOT, dirname(page), file)) : page;
      expect(existsSync(join(ROOT, target)), `${page}: ${link}`).toBe(true);
      if (anchor) expect(anchorsOf(target), `${page}: ${link}`).toContain(anchor);
    }
  }
});
