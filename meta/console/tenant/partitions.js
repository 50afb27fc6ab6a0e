// Where a tenant's partitions are, and how its load is spread over them.

/** @import { Part, TenantView } from "../types.js" */
import { html, patch } from "../dom.js";
import { count, size } from "../format.js";
import { badge, bar, card } from "../widgets/basics.js";
import { table } from "../widgets/table.js";

/** @param {TenantView} view */
function listing({ tenant, partition_ru: loads }) {
  const rows = tenant.partitions.map((partition, position) => ({ ...partition, ru: loads[position] }));
  const most = Math.max(1, ...loads);
  return table(
    [
      { title: "Partition", cell: ({ id }) => String(id) },
      {
        title: "State",
        cell: ({ leader, healthy }) =>
          leader
            ? badge(healthy ? "good" : "warn", healthy ? "Healthy" : "Replica behind")
            : badge("bad", "No leader"),
      },
      { title: "Slots", cell: ({ slots }) => slots.join("–") },
      { title: "Leader", cell: ({ leader }) => leader },
      { title: "Replicas", cell: ({ replicas }) => replicas.join(", ") },
      {
        title: "RU/s on the leader",
        cell: ({ ru }) => html("div", { class: "gauge" }, count(ru), bar(ru / most, false)),
      },
      { title: "Keys", kind: "number", cell: ({ keys }) => count(keys) },
      { title: "Size", kind: "number", cell: ({ bytes }) => size(bytes) },
    ],
    rows,
  );
}

/** @returns {Part<TenantView>} */
export function partitionsTab() {
  const node = html("div");
  return { node, show: (view) => patch(node, card("Partitions", "each is a Raft group", listing(view))) };
}
