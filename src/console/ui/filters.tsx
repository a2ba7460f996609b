import { useEffect, useEffectEvent, useState } from "react";
import { DAY, HOUR } from "../../core/duration.js";
import { useFilter, useSettled } from "../state/address.js";
import { Field, Select } from "./form.js";
import { useRelativeTime } from "./values.js";

/** Text that goes into the address once the typing pauses. */
export function TextFilter({
  name,
  label,
  placeholder,
}: {
  name: string;
  label: string;
  placeholder?: string;
}) {
  const [filter, setFilter] = useFilter(name);
  const [text, setText] = useState(filter);
  const settled = useSettled(text.trim());
  const apply = useEffectEvent((value: string) => value !== filter && setFilter(value));
  const follow = useEffectEvent((value: string) => value !== settled && setText(value));
  useEffect(() => void apply(settled), [settled]);
  useEffect(() => void follow(filter), [filter]);
  return (
    <Field
      label={label}
      type="search"
      placeholder={placeholder}
      value={text}
      onChange={({ target }) => setText(target.value)}
    />
  );
}

/** A value from a link stays chosen even if it is not among the options. */
export function ChoiceFilter({ name, label, options }: { name: string; label: string; options: string[][] }) {
  const [value, set] = useFilter(name);
  const isListed = options.some(([each]) => each === value);
  return (
    <Select
      label={label}
      value={value}
      options={isListed ? options : [...options, [value, value]]}
      onChange={set}
    />
  );
}

const PERIODS = new Map([
  ["1h", { text: "Last hour", ms: HOUR }],
  ["24h", { text: "Last 24 hours", ms: DAY }],
  ["7d", { text: "Last 7 days", ms: 7 * DAY }],
  ["30d", { text: "Last 30 days", ms: 30 * DAY }],
]);

export const SinceFilter = () => (
  <ChoiceFilter
    name="since"
    label="Time"
    options={[["", "Any time"], ...[...PERIODS].map(([value, { text }]) => [value, text])]}
  />
);

export function useSince() {
  const [period, relative] = [PERIODS.get(useFilter("since")[0]), useRelativeTime()];
  return period && relative(-period.ms);
}
