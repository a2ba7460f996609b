import { setFlagsFromString } from "node:v8";

/**
 * With memory to spare, V8 lets garbage grow to several times the live heap. This makes it collect at `percent`
 * more.
 */
export const limitHeapGrowth = (percent: number) => setFlagsFromString(`--heap-growing-percent=${percent}`);

/** For a command that passes through a lot of data. It also keeps V8's space for new objects from growing to 48 MB. */
export function favourMemoryOverSpeed(): void {
  limitHeapGrowth(20);
  setFlagsFromString("--semi-space-growth-factor=1");
}
