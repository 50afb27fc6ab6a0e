// One tenant: what limits it now, and a tab for each way to look closer.

/** @import { Page, Part, Tenant, TenantView } from "../types.js" */
import { read } from "../api.js";
import { html, patch } from "../dom.js";
import { plural } from "../format.js";
import { causeBadge, finding } from "../tenant/causes.js";
import { showConnection } from "../tenant/connect.js";
import { forecastTab } from "../tenant/forecast.js";
import { changeLimits } from "../tenant/forms.js";
import { liveTab } from "../tenant/live.js";
import { partitionsTab } from "../tenant/partitions.js";
import { button, pageHead } from "../widgets/basics.js";
import { activityList } from "./activity.js";

const TABS = { "": "Live", forecast: "Forecast", partitions: "Partitions", activity: "Activity" };

/** @type {Map<string, (name: string) => Part<TenantView>>} */
const PARTS = new Map([
  ["", liveTab],
  ["forecast", forecastTab],
  ["partitions", partitionsTab],
]);

/** @param {Tenant} tenant */
function describe({ kind, partitions, pool }) {
  return `${kind === "sharded" ? `sharded, ${plural(partitions.length, "partition")}` : "not sharded"} · pool ${pool}`;
}

/**
 * @param {string} name
 * @param {string} tab
 * @returns {Page | null}
 */
export function tenantPage(name, tab) {
  // No other name is valid, and these need no escaping in a URL.
  if (!/^\w[\w.-]*$/.test(name) || !Object.hasOwn(TABS, tab)) return null;
  /** @type {Tenant} */
  let tenant;
  const [part, verdict] = [PARTS.get(tab)?.(name), finding()];
  const activity = tab === "activity" ? activityList(name) : null;
  const summary = html("div", { class: "summary-line" });
  const actions = html(
    "div",
    { class: "actions", hidden: true },
    button("Connect", () => showConnection(tenant)),
    button("Change limits", () => changeLimits(tenant), true),
  );
  const links = Object.entries(TABS).map(([path, title]) =>
    html(
      "a",
      { href: `#/tenants/${name}${path && `/${path}`}`, "aria-current": path === tab && "page" },
      title,
    ),
  );
  const tabs = html("nav", { class: "tabs", "aria-label": "Views of the tenant" }, ...links);
  return {
    title: name,
    head: pageHead(html("h1", {}, name), summary, actions),
    body: html("div", { class: "stack" }, verdict.node, tabs, part?.node, activity?.node),
    async refresh(query, signal) {
      const view = /** @type {TenantView} */ (await read(`console/tenants/${name}`, signal));
      tenant = view.tenant;
      actions.hidden = false;
      patch(summary, causeBadge(view.cause), html("span", { class: "hint" }, describe(tenant)));
      verdict.show(view);
      part?.show(view);
      await activity?.refresh(query, signal);
      return view;
    },
  };
}
