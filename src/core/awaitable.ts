/** A value, or the promise of one. A cached check stays clear of promises, since each wait costs a percent of it. */
export type Awaitable<Value> = Value | Promise<Value>;

/** `then`, at once if the value is there already. */
export const andThen = <Value, Next>(
  value: Awaitable<Value>,
  next: (value: Value) => Awaitable<Next>,
): Awaitable<Next> => (value instanceof Promise ? value.then(next) : next(value));
