import type { ReactNode } from "react";
import type { Attempt, Delivery } from "../../../gen/manager/v1/execution_pb.js";
import { plural, Status, Time } from "../ui/values.js";

export const DeliveryStatus = ({ of }: { of: Delivery }) => (
  <Status is={of.cancelled ? "cancelled" : of.status} />
);

const resultOf = ({ statusCode }: Attempt) => (statusCode ? `HTTP ${statusCode}` : "No reply");

/** A delivery's last result, which opens to show every attempt. */
export function Attempts({
  of: { id, attempts, nextAttemptAt },
  children,
}: {
  of: Delivery;
  children?: ReactNode;
}) {
  const last = attempts.at(-1);
  return (
    <details>
      <summary>
        {children}{" "}
        <span className="quiet">
          {last ? `${resultOf(last)}, ${plural(attempts.length, "attempt")}` : "No attempt yet"}
        </span>
      </summary>
      <ol className="attempts">
        {attempts.map((attempt) => (
          <li key={attempt.number}>
            <strong>{resultOf(attempt)}</strong> after {attempt.durationMs} ms,{" "}
            <Time of={attempt.startedAt} exact />
            {(attempt.error || attempt.responseBody) && <pre>{attempt.error || attempt.responseBody}</pre>}
          </li>
        ))}
      </ol>
      {nextAttemptAt && (
        <small>
          Next attempt: <Time of={nextAttemptAt} exact />
        </small>
      )}
      <small className="quiet">
        webhook-id <code>{id}</code>
      </small>
    </details>
  );
}
