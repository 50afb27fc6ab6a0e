// The first page: whether anything is wrong, and where to look next.

/** @import { ClusterView, Page } from "../types.js" */
import { read } from "../api.js";
import { html, patch } from "../dom.js";
import { count, plural, size } from "../format.js";
import { trafficPlots } from "../plot/traffic.js";
import { tenantTable } from "../tenant/list.js";
import { card, empty, pageHead, stat } from "../widgets/basics.js";
import { isUp, poolCard, zoneCards } from "./zones.js";

/** @param {ClusterView} view */
function figures({
  metas,
  nodes,
  proxies,
  partitions,
  healthy_partitions: healthy,
  operations,
  now,
  tenants,
  bytes,
}) {
  const members = [...nodes, ...proxies, ...metas];
  const up = members.filter(isUp).length;
  const roles = `${plural(nodes.length, "node")}, ${plural(proxies.length, "proxy", "proxies")}, ${plural(metas.length, "meta")}`;
  const underWay = `${operations > 0 ? plural(operations, "operation") : "no operation"} under way`;
  return [
    stat("Members up", `${up} of ${members.length}`, roles, up < members.length ? "bad" : undefined),
    stat(
      "Healthy partitions",
      `${count(healthy)} of ${count(partitions)}`,
      underWay,
      healthy < partitions ? "warn" : undefined,
    ),
    stat("Commands", `${count(now.commands)}/s`, `${count(now.ru)} RU/s`),
    stat("Tenants", count(tenants), `${size(bytes)} stored`),
  ];
}

/** @param {ClusterView} view */
function notableCard({ notable }) {
  const all = html("a", { href: "#/tenants?sort=state" }, "All tenants");
  const content =
    notable.length > 0
      ? [tenantTable(notable), html("div", { class: "pager" }, all)]
      : [empty("There are no tenants yet. ", all)];
  return card("Tenants to watch", "those in trouble, then the busiest", ...content);
}

/** @returns {Page} */
export function clusterPage() {
  const [stats, notable, pools] = [html("dl", { class: "stats" }), html("div"), html("div")];
  const [plots, zones] = [trafficPlots("ru", "latency", "throttling"), html("div", { class: "zones" })];
  return {
    title: "Cluster",
    head: pageHead(html("h1", {}, "Cluster")),
    body: html("div", { class: "stack" }, stats, notable, plots.node, zones, pools),
    async refresh(_, signal) {
      const view = /** @type {ClusterView} */ (await read("console/cluster", signal));
      patch(stats, ...figures(view));
      patch(notable, notableCard(view));
      plots.show(view);
      patch(zones, ...zoneCards(view));
      patch(pools, poolCard(view.pools));
      return view;
    },
  };
}
