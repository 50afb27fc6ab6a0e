// The cluster's members by zone, and its pools.

/** @import { ClusterView, DataNode, Member, NodeLoad, Pool, Supply, Tone } from "../types.js" */
/** @import { Child } from "../dom.js" */
import { html } from "../dom.js";
import { ABSENT, count, plural, size } from "../format.js";
import { badge, card, gauge, tenantLink } from "../widgets/basics.js";
import { table } from "../widgets/table.js";

/** @type {Record<Member["state"], [Tone, string]>} */
const STATES = {
  live: ["good", "Live"],
  draining: ["warn", "Draining"],
  suspect: ["bad", "Suspect"],
  dead: ["bad", "Dead"],
};

/** @param {Member} member */
export function isUp({ state }) {
  return state === "live" || state === "draining";
}

/**
 * @param {Member} member
 * @param {string} role
 * @param {Child} [details]
 */
function entry({ name, address, state }, role, details) {
  const about = html("span", { class: "hint" }, address ? `${role} · ${address}` : role);
  return html(
    "li",
    {},
    html("div", { class: "member" }, html("b", {}, name), about, badge(...STATES[state])),
    details,
  );
}

/**
 * @param {DataNode} node
 * @param {NodeLoad} load
 */
function nodeEntry(node, load) {
  const { disk_bytes: disk, free_disk_bytes: free } = node;
  const space = disk === null || free === null ? ABSENT : gauge(disk - free, disk, size);
  /** @type {[string, Child][]} */
  const facts = [
    ["RU/s", isUp(node) ? gauge(load.ru, load.ru_capacity, count) : ABSENT],
    ["Disk", html("div", {}, space, load.is_disk_full && badge("bad", "Refuses writes"))],
    ["Holds", `${plural(node.replicas, "replica")}, leads ${count(node.leaders)}`],
    ["Busiest tenant", load.busiest_tenant ? tenantLink(load.busiest_tenant) : ABSENT],
  ];
  const items = facts.map(([term, fact]) =>
    html("div", {}, html("dt", { class: "hint" }, term), html("dd", {}, fact)),
  );
  return entry(
    node,
    node.pool === "default" ? "node" : `node of ${node.pool}`,
    html("dl", { class: "facts" }, ...items),
  );
}

/** @param {ClusterView} view */
export function zoneCards({ metas, nodes, proxies, loads, meta_leader: leader }) {
  const members = [
    ...nodes.map((member, position) => ({ member, item: nodeEntry(member, loads[position]) })),
    ...proxies.map((member) => ({ member, item: entry(member, "proxy") })),
    ...metas.map((member) => ({
      member,
      item: entry(member, member.name === leader ? "meta leader" : "meta"),
    })),
  ];
  return [...new Set(members.map(({ member }) => member.zone))].sort().map((zone) => {
    const here = members.filter(({ member }) => member.zone === zone);
    const summary = `zone with ${here.filter(({ member }) => isUp(member)).length} of ${plural(here.length, "member")} up`;
    return card(zone, summary, html("ul", { class: "members" }, ...here.map(({ item }) => item)));
  });
}

/**
 * @param {Supply | null} supply
 * @param {(value: number) => string} format
 */
function headroom(supply, format) {
  return supply ? gauge(supply.used, supply.capacity, format) : ABSENT;
}

/** @param {Pool} pool */
function outlook({ ru, storage }) {
  if (!ru || !storage) return badge("quiet", "Not known");
  const shortage = ru.shortage ?? storage.shortage;
  if (!shortage) return badge("good", "Enough");
  const needed = badge("warn", `Add ${plural(Math.max(ru.nodes_needed, storage.nodes_needed), "node")}`);
  return html("div", {}, needed, html("div", { class: "hint note" }, shortage));
}

/** @param {Pool[]} pools */
export function poolCard(pools) {
  const list = table(
    [
      { title: "Pool", cell: ({ name }) => name },
      { title: "Headroom", cell: outlook },
      { title: "RU/s at the week's peak", cell: ({ ru }) => headroom(ru, count) },
      { title: "Storage", cell: ({ storage }) => headroom(storage, size) },
      { title: "Nodes", kind: "number", cell: ({ nodes }) => count(nodes.length) },
      { title: "Replicas", kind: "number", cell: ({ replicas }) => count(replicas) },
      { title: "Tenants", kind: "number", cell: ({ tenants }) => count(tenants) },
    ],
    pools,
  );
  return card("Pools", "sets of nodes that tenants live in", list);
}
