import type { Metric } from "prom-client";

const NAME = "manager_call_duration_seconds";
const BOUNDS = [0.0005, 0.002, 0.01, 0.05, 0.25, 1, 5, Number.POSITIVE_INFINITY];

interface Series {
  labels: { rpc: string; outcome: string };
  counts: number[];
  sum: number;
}

/**
 * A histogram that prom-client can export. prom-client's own hashes the labels on every call, and with it REST
 * validate serves 7 to 10% fewer calls for the same processor time.
 */
export function createCallHistogram() {
  const byRpc = new Map<string, Map<string, Series>>();

  function seriesOf(rpc: string, outcome: string): Series {
    const known = byRpc.get(rpc)?.get(outcome);
    if (known) return known;
    const series = { labels: { rpc, outcome }, counts: BOUNDS.map(() => 0), sum: 0 };
    byRpc.set(rpc, (byRpc.get(rpc) ?? new Map()).set(outcome, series));
    return series;
  }

  function samplesOf({ labels, counts, sum }: Series) {
    let total = 0;
    const buckets = BOUNDS.map((bound, index) => {
      total += counts[index] ?? 0;
      const le = Number.isFinite(bound) ? bound : "+Inf";
      return { metricName: `${NAME}_bucket`, labels: { ...labels, le }, value: total };
    });
    return [
      ...buckets,
      { metricName: `${NAME}_sum`, labels, value: sum },
      { metricName: `${NAME}_count`, labels, value: total },
    ];
  }

  const about = {
    name: NAME,
    type: "histogram",
    help: "Calls by RPC and outcome, which is OK or an error code.",
  };
  const get = async () => ({
    ...about,
    values: [...byRpc.values()].flatMap((all) => [...all.values()].flatMap(samplesOf)),
  });
  return {
    metric: { ...about, get } as unknown as Metric,
    startAtZero: seriesOf,
    observe(rpc: string, outcome: string, seconds: number): void {
      const series = seriesOf(rpc, outcome);
      const index = BOUNDS.findIndex((bound) => seconds <= bound);
      series.counts[index] = (series.counts[index] ?? 0) + 1;
      series.sum += seconds;
    },
  };
}
