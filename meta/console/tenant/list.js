// Tenants as the rows of a table.

/** @import { TenantRow } from "../types.js" */
import { count, latency, percent, size } from "../format.js";
import { gauge, tenantLink } from "../widgets/basics.js";
import { table } from "../widgets/table.js";
import { causeBadge } from "./causes.js";

/**
 * @param {TenantRow[]} rows
 * @param {string} [sortedBy]
 */
export function tenantTable(rows, sortedBy) {
  return table(
    [
      { title: "Tenant", sort: "name", cell: ({ name }) => tenantLink(name) },
      { title: "State", sort: "state", cell: ({ cause }) => causeBadge(cause) },
      { title: "RU/s", sort: "ru", cell: ({ now, quota }) => gauge(now.ru, quota, count) },
      { title: "Storage", sort: "storage", cell: (row) => gauge(row.bytes, row.storage_bytes, size) },
      { title: "Commands/s", sort: "commands", kind: "number", cell: ({ now }) => count(now.commands) },
      { title: "Throttled/s", sort: "throttled", kind: "number", cell: ({ now }) => count(now.throttled) },
      { title: "p99", sort: "latency", kind: "number", cell: ({ now }) => latency(now.p99_ms) },
      { title: "Cache hits", kind: "number", cell: ({ now }) => percent(now.node_hit_ratio) },
    ],
    rows,
    sortedBy,
  );
}
