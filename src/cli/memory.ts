import { setFlagsFromString } from "node:v8";

/** With memory to spare, V8 lets garbage grow to several times the live heap. This makes it collect at `percent` more. */
export const limitHeapGrowth = (percent: number) => setFlagsFromString(`--heap-growing-percent=${percent}`);
