/** Where Manager is served, with any path prefix of a proxy. This script is in `console/assets/` below it. */
export const BASE_URL = import.meta.url.replace(/\/console\/assets\/[^/]*$/, "");
