// Operations and events, of the cluster or of one tenant.

/** @import { ActivityView, ClusterEvent, Operation, Page, Tone } from "../types.js" */
import { read } from "../api.js";
import { html, patch } from "../dom.js";
import { moment, percent } from "../format.js";
import { withQuery } from "../route.js";
import { badge, bar, card, empty, pageHead, tenantLink } from "../widgets/basics.js";
import { pager, searchBox, table } from "../widgets/table.js";

/** @type {Record<Operation["state"], [Tone, string]>} */
const STATES = {
  running: ["good", "Running"],
  stalled: ["warn", "Stalled"],
  done: ["quiet", "Done"],
  cancelled: ["quiet", "Cancelled"],
  failed: ["bad", "Failed"],
};

/**
 * @param {string} what
 * @param {...(string | null)} details
 */
function described(what, ...details) {
  return html("div", {}, what, ...details.map((detail) => detail && html("div", { class: "hint" }, detail)));
}

/** @param {Operation} operation */
function advance({ state, step, progress }) {
  if (state !== "running" && state !== "stalled") return null;
  if (!progress?.total) return step;
  const ratio = Math.min(progress.done / progress.total, 1);
  return html("div", { class: "gauge" }, `${step}, ${percent(ratio)}`, bar(ratio, false));
}

/** @param {Operation[]} operations */
function operationTable(operations) {
  if (operations.length === 0) return empty("No move, split, repair or drain has run lately.");
  return table(
    [
      { title: "Started", cell: (it) => moment(it.started_ms) },
      { title: "Id", cell: ({ id, parent }) => (parent === null ? `${id}` : `${id}, part of ${parent}`) },
      { title: "State", cell: ({ state }) => badge(...STATES[state]) },
      { title: "Tenant", cell: ({ tenant }) => tenant && tenantLink(tenant) },
      {
        title: "What and why",
        kind: "wide",
        cell: (it) => described(it.summary, it.reason, it.waiting, it.setback),
      },
      { title: "Step", cell: advance },
    ],
    operations,
  );
}

/** @param {ClusterEvent[]} events */
function eventTable(events) {
  if (events.length === 0) return empty("No events were found.");
  return table(
    [
      { title: "When", cell: (event) => moment(event.at_ms) },
      { title: "Kind", cell: ({ kind }) => kind },
      { title: "Tenant", cell: ({ tenant }) => tenant && tenantLink(tenant) },
      { title: "What and why", kind: "wide", cell: ({ what, reason }) => described(what, reason) },
    ],
    events,
  );
}

/** @param {string} [tenant] */
export function activityList(tenant) {
  const [operations, events, search] = [html("div"), html("div"), searchBox("Search events")];
  const eventCard = card("Events", "decisions and admin changes, newest first", events);
  eventCard.firstElementChild?.append(search.node);
  return {
    node: html(
      "div",
      { class: "stack" },
      card("Operations", "under way, then the latest to end", operations),
      eventCard,
    ),

    /** @type {Page["refresh"]} */
    async refresh(query, signal) {
      search.follow();
      if (tenant) query.set("tenant", tenant);
      const view = /** @type {ActivityView} */ (await read(`console/activity?${query}`, signal));
      const newest = query.has("before") && withQuery({ before: "" });
      const older = view.has_older && withQuery({ before: view.events.at(-1)?.serial ?? "" });
      patch(operations, operationTable(view.operations));
      patch(
        events,
        eventTable(view.events),
        (newest || older) && pager("", ["Newest", newest], ["Older", older]),
      );
      return view;
    },
  };
}

/** @returns {Page} */
export function activityPage() {
  const { node, refresh } = activityList();
  return { title: "Activity", head: pageHead(html("h1", {}, "Activity")), body: node, refresh };
}
