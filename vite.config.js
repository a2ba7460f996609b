import { defineConfig } from "vite";

export default defineConfig({
  root: "src/console",
  // Relative, so that it works behind a proxy's path prefix.
  base: "./",
  logLevel: "warn",
  // The content security policy allows nothing inline.
  build: {
    outDir: "../../dist/console",
    emptyOutDir: true,
    assetsInlineLimit: 0,
    chunkSizeWarningLimit: 800,
    // "use client" means nothing in a page with no server components.
    rolldownOptions: {
      onLog: (level, log, show) => log.code === "MODULE_LEVEL_DIRECTIVE" || show(level, log),
    },
  },
});
