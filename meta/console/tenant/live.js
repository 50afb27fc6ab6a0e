// A tenant's last minutes, and its hot and big keys.

/** @import { Part, TenantView } from "../types.js" */
import { html, patch } from "../dom.js";
import { count, latency, percent, plural, size } from "../format.js";
import { trafficPlots } from "../plot/traffic.js";
import { card, empty, stat } from "../widgets/basics.js";
import { table } from "../widgets/table.js";

const LISTED_KEYS = 10;

/** @param {TenantView} view */
function figures({ now, tenant }) {
  const { quota, storage_bytes: limit } = tenant.settings;
  return [
    stat(
      "Request units",
      `${count(now.ru)}/s`,
      quota ? `${percent(now.ru / quota)} of ${count(quota)} RU/s` : "no quota",
    ),
    stat("Commands", `${count(now.commands)}/s`, plural(tenant.usage.connections, "connection")),
    stat(
      "p99 latency",
      latency(now.p99_ms),
      now.p50_ms === null ? "no commands" : `median ${latency(now.p50_ms)}`,
    ),
    stat(
      "Storage",
      size(tenant.bytes),
      `${plural(tenant.keys, "key")}, ${limit ? `limit ${size(limit)}` : "no limit"}`,
    ),
  ];
}

/**
 * @template {{ table: number, key: string }} Key
 * @param {Key[]} keys
 * @param {string} title
 * @param {(key: Key) => string} score
 */
function ranking(keys, title, score) {
  return table(
    [
      { title: "Key", kind: "wide", cell: ({ key }) => html("code", { class: "key" }, key) },
      { title: "Table", kind: "number", cell: ({ table }) => String(table) },
      { title, kind: "number", cell: score },
    ],
    keys.slice(0, LISTED_KEYS),
  );
}

/** @param {TenantView} view */
function keyCards({ keys: { hot, big } }) {
  const hotList = ranking(hot, "Requests/s", (key) => count(key.requests_per_second));
  const bigList = ranking(big, "Size", (key) => size(key.bytes));
  return [
    card("Hot keys", "most requested lately", hot.length > 0 ? hotList : empty("No key stands out.")),
    card(
      "Big keys",
      "largest of those used lately",
      big.length > 0 ? bigList : empty("No big key has been seen."),
    ),
  ];
}

/** @returns {Part<TenantView>} */
export function liveTab() {
  const [stats, keys] = [html("dl", { class: "stats" }), html("div", { class: "halves" })];
  const plots = trafficPlots("ru", "latency", "waits", "throttling", "caches", "storage");
  return {
    node: html("div", { class: "stack" }, stats, plots.node, keys),
    show(view) {
      patch(stats, ...figures(view));
      plots.show(view);
      patch(keys, ...keyCards(view));
    },
  };
}
