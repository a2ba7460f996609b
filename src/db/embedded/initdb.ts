import { parentPort, workerData } from "node:worker_threads";
import { MemoryFS, PGlite, type PGliteOptions } from "@electric-sql/pglite";
import { NodeFS } from "@electric-sql/pglite/nodefs";
import { startEngine } from "./engine.js";

// A thread that creates a cluster in the directory `workerData`. PGlite would need over 600 MB for that. The two
// changes below halve it. They rely on PGlite's internals, so package.json pins its exact version.

// Given a directory, PGlite builds the cluster in memory and copies it through a tar file. Given a MemoryFS, it
// builds in place. So it gets a MemoryFS that really writes to the directory.
const directory = new NodeFS(workerData);
const fs = Object.assign(new MemoryFS(), { init: directory.init.bind(directory), closeFs: async () => {} });

// PGlite also copies a helper's whole 128 MB heap, to restore it between steps. Only about 10 MB are in use by
// then, so the copy is cut to 40 MB.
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
