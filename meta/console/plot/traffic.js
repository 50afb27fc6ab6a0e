// The plots of the last minutes, for one tenant or for all together.

/** @import { Part, Recent, Tenant } from "../types.js" */
/** @import { Unit } from "./axes.js" */
/** @import { Line } from "./draw.js" */
import { html } from "../dom.js";
import { UNITS, isNear } from "./axes.js";
import { Cursor, plot } from "./plot.js";

/** @typedef {{ recent: Recent, tenant?: Tenant }} Traffic */
/** @typedef {{ title: string, hint: string, unit: Unit, lines(traffic: Traffic): (Line | false)[] }} Chart */

/** @satisfies {Record<string, Chart>} */
const CHARTS = {
  ru: {
    title: "Request units",
    hint: "RU per second",
    unit: UNITS.rate,
    lines({ recent }) {
      const isCapped = recent.quota.some(Boolean);
      return [
        { label: "Used", color: "blue", style: "area", values: recent.ru },
        isCapped && { label: "Wanted", color: "amber", values: recent.demand },
        isCapped && { label: "Quota", color: "red", style: "dashed", values: recent.quota },
      ];
    },
  },
  latency: {
    title: "Latency",
    hint: "measured at the proxies",
    unit: UNITS.latency,
    lines: ({ recent }) => [
      { label: "Median", color: "blue", values: recent.p50_ms },
      { label: "p99", color: "violet", values: recent.p99_ms },
    ],
  },
  waits: {
    title: "Where the time goes",
    hint: "mean per command",
    unit: UNITS.latency,
    lines: ({ recent }) => [
      { label: "Other", color: "grey", style: "band", values: recent.other_ms },
      { label: "Queue", color: "red", style: "band", values: recent.queue_ms },
      { label: "Disk", color: "pink", style: "band", values: recent.disk_ms },
      { label: "Running", color: "blue", style: "band", values: recent.evaluate_ms },
      { label: "Fsync", color: "teal", style: "band", values: recent.fsync_ms },
      { label: "Replication", color: "violet", style: "band", values: recent.replication_ms },
      { label: "Quota", color: "amber", style: "band", values: recent.quota_ms },
    ],
  },
  throttling: {
    title: "Throttling and errors",
    hint: "per second",
    unit: UNITS.rate,
    lines: ({ recent }) => [
      { label: "Throttled", color: "amber", style: "area", values: recent.throttled },
      { label: "Other limits", color: "violet", values: recent.refused },
      { label: "Failed", color: "red", values: recent.failed },
    ],
  },
  caches: {
    title: "Cache hits",
    hint: "share of reads",
    unit: UNITS.ratio,
    lines: ({ recent, tenant }) => [
      { label: "On nodes", color: "teal", values: recent.node_hit_ratio },
      !!tenant?.settings.cache_ttl_ms && {
        label: "On proxies",
        color: "violet",
        values: recent.proxy_hit_ratio,
      },
    ],
  },
  storage: {
    title: "Storage",
    hint: "one copy of the data",
    unit: UNITS.bytes,
    lines({ recent, tenant }) {
      const limits = recent.bytes.map(() => tenant?.settings.storage_bytes ?? null);
      return [
        { label: "Stored", color: "teal", style: "area", values: recent.bytes },
        isNear(limits, recent.bytes) && {
          label: "Limit now",
          color: "red",
          style: "dashed",
          values: limits,
        },
      ];
    },
  },
};

/**
 * @param {...keyof typeof CHARTS} names
 * @returns {Part<Traffic>}
 */
export function trafficPlots(...names) {
  const cursor = new Cursor();
  /** @type {Chart[]} */
  const charts = names.map((name) => CHARTS[name]);
  const plots = charts.map(({ title, hint, unit }) => plot(title, hint, unit, cursor));
  return {
    node: html("div", { class: "plots" }, ...plots.map(({ node }) => node)),
    show(traffic) {
      const { first_ms: firstMs, step_ms: stepMs } = traffic.recent;
      charts.forEach((chart, position) => {
        plots[position].show({
          firstMs,
          stepMs,
          lines: chart.lines(traffic).filter((line) => line !== false),
        });
      });
    },
  };
}
