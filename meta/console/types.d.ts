// What the console reads of the admin API: `meta/api` and `meta/src/console`.

export interface View {
  /** `null` if no leader answered. The rest is then one member's knowledge. */
  meta_leader: string | null;
}

export interface Page {
  title: string;
  /** Shown while the first answer is awaited. */
  head: Node;
  body: HTMLElement;
  /** Fetches and draws. It is called again every few seconds, and when the query changes. */
  refresh(query: URLSearchParams, signal: AbortSignal): Promise<View>;
}

/** A part of a page that keeps its nodes, and so focus and selection, when its data changes. */
export interface Part<T> {
  node: HTMLElement;
  show(data: T): void;
}

export type Tone = "good" | "warn" | "bad" | "quiet";
export type Samples = (number | null)[];

export type Wait = "quota" | "queue" | "disk" | "evaluate" | "fsync" | "replication" | "other";

/** Rates are per second, and waits are means over the commands. */
export interface Reading extends Record<`${Wait}_ms`, number | null> {
  ru: number;
  demand: number;
  commands: number;
  throttled: number;
  refused: number;
  failed: number;
  p50_ms: number | null;
  p99_ms: number | null;
  proxy_hit_ratio: number | null;
  node_hit_ratio: number | null;
}

export type Recent = { first_ms: number; step_ms: number } & Record<
  keyof Reading | "quota" | "bytes",
  Samples
>;

export type Cause =
  | "no_leader"
  | "no_proxy"
  | "storage"
  | "connections"
  | "buffers"
  | "partition_quota"
  | "failing"
  | "full_disk"
  | Wait
  | "degraded"
  | "nothing"
  | "idle";

export interface Member {
  name: string;
  zone: string;
  pool?: string;
  address: string;
  state: "live" | "suspect" | "dead" | "draining";
}

export interface NodeLoad {
  name: string;
  ru: number;
  ru_capacity: number | null;
  busiest_tenant: string | null;
  is_disk_full: boolean;
}

export interface DataNode extends Member {
  replicas: number;
  leaders: number;
  bytes: number;
  disk_bytes: number | null;
  free_disk_bytes: number | null;
}

export interface Supply {
  used: number;
  capacity: number;
  nodes_needed: number;
  shortage: string | null;
}

export interface Pool {
  name: string;
  replicas: number;
  nodes: string[];
  tenants: number;
  ru: Supply | null;
  storage: Supply | null;
}

export interface Operation {
  id: number;
  parent: number | null;
  summary: string;
  reason: string;
  started_ms: number;
  state: "running" | "stalled" | "done" | "cancelled" | "failed";
  step: string;
  progress: { done: number; total: number } | null;
  waiting: string | null;
  setback: string | null;
  tenant: string | null;
}

export interface ClusterEvent {
  serial: number;
  at_ms: number;
  kind: string;
  tenant: string | null;
  what: string;
  reason: string;
}

export interface TenantRow {
  name: string;
  cause: Cause;
  quota: number | null;
  bytes: number;
  storage_bytes: number | null;
  now: Reading;
}

export interface Partition {
  id: number;
  slots: [number, number];
  leader: string | null;
  replicas: string[];
  healthy: boolean;
  keys: number;
  bytes: number;
}

export interface Tenant {
  name: string;
  kind: "single" | "sharded";
  pool: string;
  has_password: boolean;
  endpoints: string[];
  tls: boolean;
  settings: {
    quota: number | null;
    storage_bytes: number | null;
    max_wait_ms: number;
    cache_ttl_ms: number | null;
    eviction: string | null;
    max_connections: number | null;
    max_buffered_bytes: number;
  };
  scaling: { autoscale: "off" | "advise" | "on" };
  usage: { connections: number; most_connections: number };
  keys: number;
  bytes: number;
  partitions: Partition[];
}

export interface ClusterView extends View {
  metas: Member[];
  nodes: DataNode[];
  proxies: Member[];
  loads: NodeLoad[];
  pools: Pool[];
  operations: number;
  tenants: number;
  partitions: number;
  healthy_partitions: number;
  bytes: number;
  now: Reading;
  recent: Recent;
  notable: TenantRow[];
}

export interface TenantsView extends View {
  rows: TenantRow[];
  matches: number;
  page: number;
  page_size: number;
  pools: string[];
}

export interface TenantView extends View {
  tenant: Tenant;
  cause: Cause;
  now: Reading;
  recent: Recent;
  keys: {
    hot: { table: number; key: string; requests_per_second: number }[];
    big: { table: number; key: string; bytes: number }[];
  };
  /** The RU per second of each partition's leader, in the order of `tenant.partitions`. */
  partition_ru: number[];
  /** The busiest of the nodes that lead its partitions. */
  busiest_node: NodeLoad | null;
}

export interface ActivityView extends View {
  operations: Operation[];
  events: ClusterEvent[];
  has_older: boolean;
}

export interface HourlySeries {
  first_hour: number;
  usage: Samples;
  quota: Samples;
  forecast: number[];
  findings: string | null;
}

export interface UsageHistory {
  hour_ms: number;
  ru: HourlySeries;
  storage: HourlySeries;
}
