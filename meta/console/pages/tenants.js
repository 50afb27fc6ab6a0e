// All tenants. The server searches, sorts and pages them, since there may be thousands.

/** @import { Page, TenantsView } from "../types.js" */
import { read } from "../api.js";
import { html, patch } from "../dom.js";
import { count, plural } from "../format.js";
import { withQuery } from "../route.js";
import { createTenant } from "../tenant/forms.js";
import { tenantTable } from "../tenant/list.js";
import { button, empty, pageHead } from "../widgets/basics.js";
import { pager, searchBox } from "../widgets/table.js";

/** @param {TenantsView} view */
function pages({ rows, matches, page, page_size: pageSize }) {
  const skipped = (page - 1) * pageSize;
  const range = matches > pageSize ? `${count(skipped + 1)}–${count(skipped + rows.length)} of ` : "";
  return pager(
    `${range}${plural(matches, "tenant")}`,
    ["Previous", page > 1 && withQuery({ page: page - 1 })],
    ["Next", skipped + pageSize < matches && withQuery({ page: page + 1 })],
  );
}

/** @returns {Page} */
export function tenantsPage() {
  /** @type {string[]} */
  let pools = [];
  const [search, list] = [searchBox("Search by name"), html("div", { class: "card" })];
  const actions = html(
    "div",
    { class: "actions" },
    search.node,
    button("New tenant", () => createTenant(pools), true),
  );
  return {
    title: "Tenants",
    head: pageHead(html("h1", {}, "Tenants"), actions),
    body: list,
    async refresh(query, signal) {
      search.follow();
      const view = /** @type {TenantsView} */ (await read(`console/tenants?${query}`, signal));
      pools = view.pools;
      if (view.matches > 0) patch(list, tenantTable(view.rows, query.get("sort") ?? "name"), pages(view));
      else if (query.get("search")) patch(list, empty("No tenant has that in its name."));
      else
        patch(list, empty("There are no tenants yet. Create one to give an application its own Redis URL."));
      return view;
    },
  };
}
