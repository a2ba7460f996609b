import { parentPort, workerData } from "node:worker_threads";
import { MemoryFS, PGlite, type PGliteOptions } from "@electric-sql/pglite";
import { NodeFS } from "@electric-sql/pglite/nodefs";
import { startEngine } from "./engine.js";

// A thread that makes a cluster in the directory `workerData`. Left to itself, PGlite takes over 600 MB for that.

// For a directory, it would build the cluster in memory and copy it through a tar file. What it takes for
// memory it fills in place.
const directory = new NodeFS(workerData);
const fs = Object.assign(new MemoryFS(), { init: directory.init.bind(directory), closeFs: async () => {} });

// It also saves a helper's whole 128 MB heap, to restore it between steps. The helper has used a quarter of this by then.
const SAVED_BYTES = 40 * 1024 * 1024;
const create = PGlite.create.bind(PGlite);
Object.assign(PGlite, {
  async create(options: PGliteOptions) {
    const pglite = await create(options);
    const heap = pglite.Module.HEAPU8;
    const slice = (start = 0, end = SAVED_BYTES) => heap.subarray(start, end).slice();
    if (options.noInitDb) Object.assign(heap, { slice });
    return pglite;
  },
});

await (await startEngine({ fs, initDbStartParams: ["-c", "shared_buffers=4MB"] })).close();
parentPort?.postMessage({ rows: [] });
