// Words for what limits a tenant. `meta/src/console/cause.rs` decides which cause it is.

/** @import { Cause, Part, Reading, TenantView, Tone, Wait } from "../types.js" */
import { html, patch } from "../dom.js";
import { count, latency, percent, plural, size } from "../format.js";
import { badge } from "../widgets/basics.js";

/**
 * @typedef {object} Wording
 * @property {string} label
 * @property {Tone} tone
 * @property {(view: TenantView) => [fact: string, advice: string]} tell
 */

/** @type {Wait[]} */
const WAITS = ["quota", "queue", "disk", "evaluate", "fsync", "replication", "other"];

/**
 * @param {Reading} now
 * @param {Wait} wait
 */
function share(now, wait) {
  const total = WAITS.reduce((sum, part) => sum + (now[`${part}_ms`] ?? 0), 0);
  return `${latency(now[`${wait}_ms`] ?? 0)} of their ${latency(total)}`;
}

/**
 * @param {TenantView} view
 * @param {string} flags
 */
function command({ tenant }, flags) {
  return `\`roost tenant set ${tenant.name} ${flags}\``;
}

/** @param {TenantView} view */
function hottest({ keys: { hot } }) {
  return hot.length > 0
    ? ` Its hottest key gets ${plural(hot[0].requests_per_second, "request")} a second.`
    : "";
}

/** @type {Record<Cause, Wording>} */
const CAUSES = {
  no_leader: {
    label: "No leader",
    tone: "bad",
    tell: ({ tenant: { partitions } }) => [
      `Commands wait: there is no leader for ${partitions.filter(({ leader }) => !leader).length} of ${plural(partitions.length, "partition")}.`,
      "An election takes a few seconds. If it lasts, most of the replicas are down: start the nodes that Partitions lists.",
    ],
  },
  no_proxy: {
    label: "No proxy",
    tone: "bad",
    tell: () => ["No proxy is live, so no client can connect.", "Start one with `roost proxy`."],
  },
  full_disk: {
    label: "Disk full",
    tone: "bad",
    tell: () => [
      "The disk of a node that holds its data is nearly full, so writes that add data get OOM.",
      "The Cluster page shows which. Enlarge that disk, delete data, or empty the node with `roost node drain`.",
    ],
  },
  storage: {
    label: "Storage full",
    tone: "bad",
    tell: (view) => [
      `Its storage is full, at ${size(view.tenant.bytes)}, so writes that add data get OOM.`,
      `Raise the storage limit or delete keys. A cache can evict instead: ${command(view, "--eviction allkeys-lru")}.`,
    ],
  },
  connections: {
    label: "Connection limit",
    tone: "bad",
    tell: (view) => [
      `New connections are refused: it has ${count(view.tenant.usage.most_connections)} on one proxy.`,
      `Look for a client that leaks connections, or allow more: ${command(view, "--max-connections N")}.`,
    ],
  },
  buffers: {
    label: "Buffer limit",
    tone: "bad",
    tell: (view) => [
      `Its unread replies and unfinished requests are over the limit of ${size(view.tenant.settings.max_buffered_bytes)}.`,
      `Look for a slow reader or for big keys, or allow more: ${command(view, "--max-buffered SIZE")}.`,
    ],
  },
  quota: {
    label: "Over quota",
    tone: "warn",
    tell: (view) => [
      [
        "Its quota limits it.",
        Number(view.now.quota_ms) > 0 &&
          `On average, commands spend ${share(view.now, "quota")} waiting for it.`,
        view.now.throttled > 0 && `${plural(view.now.throttled, "command")} a second got THROTTLED.`,
      ]
        .filter(Boolean)
        .join(" "),
      view.tenant.settings.cache_ttl_ms
        ? "Raise the quota, or send less."
        : `Raise the quota, or send less. Reads from the proxies' cache are free: ${command(view, "--cache-ttl 1s")}.`,
    ],
  },
  partition_quota: {
    label: "Hot partition",
    tone: "warn",
    tell: (view) => [
      `One partition is at its cap, three times its even share of the quota.${hottest(view)}`,
      "Spread the load over more keys and hash tags, or raise the quota. Partitions shows where the load is.",
    ],
  },
  failing: {
    label: "Failing",
    tone: "bad",
    tell: ({ now }) => [
      `${plural(now.failed, "command")} a second got TIMEOUT or TRYAGAIN.`,
      "The proxies cannot reach a leader in time. Look for a node that is down on the Cluster page.",
    ],
  },
  queue: {
    label: "Queueing",
    tone: "warn",
    tell: ({ now, tenant, busiest_node: node }) => [
      `On average, commands spend ${share(now, "queue")} waiting for their turn on a node.`,
      node?.busiest_tenant && node.busiest_tenant !== tenant.name
        ? `The busiest tenant on ${node.name} is ${node.busiest_tenant}. Turns go by quota, so raise this one's, cap the other, or add nodes.`
        : "No other tenant is busier there. A partition uses one core, so more partitions or more nodes help.",
    ],
  },
  disk: {
    label: "Reading from disk",
    tone: "warn",
    tell: ({ now }) => [
      `On average, commands spend ${share(now, "disk")} reading from disk; ${percent(now.node_hit_ratio ?? 0)} of reads hit the nodes' cache.`,
      "The cache is cold after a restart or a failover. If this lasts, give the nodes a larger `--cache-size`.",
    ],
  },
  evaluate: {
    label: "Heavy commands",
    tone: "warn",
    tell: ({ now }) => [
      `On average, commands spend ${share(now, "evaluate")} running, alone or with the rest of their pipeline.`,
      "Look for long scripts and pipelines, and for commands on the big keys below. `SLOWLOG GET` names them.",
    ],
  },
  fsync: {
    label: "Slow fsync",
    tone: "warn",
    tell: ({ now }) => [
      `On average, commands spend ${share(now, "fsync")} waiting for the leader's disk to sync the log.`,
      "That disk is slow or busy. Pipelined writes share one sync.",
    ],
  },
  replication: {
    label: "Slow replication",
    tone: "warn",
    tell: ({ now }) => [
      `On average, commands spend ${share(now, "replication")} waiting for writes to reach a majority of the replicas.`,
      "Look at the network between the zones, and at the followers' disks and CPUs.",
    ],
  },
  other: {
    label: "Slow in transit",
    tone: "warn",
    tell: ({ now }) => [
      `On average, commands spend ${share(now, "other")} outside the nodes: in the proxy, on the network or in retries.`,
      "A failover does this for a moment. If it lasts, look at the proxies' CPUs and at their way to the nodes.",
    ],
  },
  degraded: {
    label: "Replica behind",
    tone: "warn",
    tell: ({ tenant: { partitions } }) => [
      `It is served, but a replica is missing, moving or behind in ${partitions.filter(({ healthy }) => !healthy).length} of ${plural(partitions.length, "partition")}.`,
      "A node that returns catches up. One that stays down is replaced, if the pool has another node for it.",
    ],
  },
  nothing: {
    label: "Healthy",
    tone: "good",
    tell: ({ now, tenant: { settings } }) => [
      "Nothing limits it now.",
      (settings.quota ? `It uses ${percent(now.ru / settings.quota)} of its quota.` : "It has no quota.") +
        (now.p99_ms === null ? "" : ` 99% of its commands take up to ${latency(now.p99_ms)}.`),
    ],
  },
  idle: {
    label: "Idle",
    tone: "quiet",
    tell: () => ["No commands are arriving.", "Connect gives the URL for its clients."],
  },
};

/** @param {Cause} cause */
export function causeBadge(cause) {
  return badge(CAUSES[cause].tone, CAUSES[cause].label);
}

/** @returns {Part<TenantView>} */
export function finding() {
  const node = html("section", { "aria-label": "What limits it now" });
  return {
    node,
    show(view) {
      const { tone, tell } = CAUSES[view.cause];
      const [fact, advice] = tell(view);
      const pieces = advice
        .split("`")
        .map((piece, position) => (position % 2 ? html("code", {}, piece) : piece));
      node.className = `finding ${tone}`;
      const isSymptom = view.now.throttled > 0 && WAITS.slice(1).some((wait) => wait === view.cause);
      const symptom = `${plural(view.now.throttled, "command")} a second got THROTTLED too, as happens when a slow pipeline uses up its wait for the quota.`;
      patch(
        node,
        html("p", { class: "fact" }, fact),
        html("p", {}, ...pieces),
        isSymptom && html("p", {}, symptom),
      );
    },
  };
}
