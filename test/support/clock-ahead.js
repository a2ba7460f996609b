// Preloaded into a server, this puts its clock an hour ahead.
const RealDate = Date;
const now = () => RealDate.now() + 3_600_000;
globalThis.Date = new Proxy(RealDate, {
  construct: (target, args) => new target(...(args.length > 0 ? args : [now()])),
  get: (target, key) => (key === "now" ? now : target[key]),
});
