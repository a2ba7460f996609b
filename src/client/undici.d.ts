// undici's main module would load all of its fetch, and replace the dispatcher behind the program's own fetch.
// So the client imports this one private file, and package.json pins undici's exact version.

declare module "undici/lib/dispatcher/pool.js" {
  import { Pool } from "undici";
  export default Pool;
}
