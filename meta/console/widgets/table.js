// Tables, and the ways to sort, search and page them. Each of those only changes the address.

/** @import { Child } from "../dom.js" */
import { html } from "../dom.js";
import { currentRoute, withQuery } from "../route.js";

/**
 * @template Row
 * @typedef {object} Column
 * @property {string} title
 * @property {(row: Row) => Child} cell
 * @property {"number" | "wide"} [kind]
 * @property {string} [sort] The value of the `sort` parameter that orders by it.
 */

/**
 * @template Row
 * @param {Column<Row>[]} columns
 * @param {Row[]} rows
 * @param {string} [sortedBy] Without it, the headings are no links.
 */
export function table(columns, rows, sortedBy) {
  const headings = columns.map(({ title, kind, sort }) => {
    const order = sort === "name" ? "ascending" : "descending";
    const label = sort && sortedBy ? html("a", { href: withQuery({ sort, page: "" }) }, title) : title;
    return html("th", { scope: "col", class: kind, "aria-sort": sort && sort === sortedBy && order }, label);
  });
  const lines = rows.map((row) =>
    html("tr", {}, ...columns.map(({ cell, kind }) => html("td", { class: kind }, cell(row)))),
  );
  const head = html("thead", {}, html("tr", {}, ...headings));
  return html("div", { class: "scroller" }, html("table", {}, head, html("tbody", {}, ...lines)));
}

/**
 * @param {string} summary
 * @param {[text: string, address: string | false][]} links
 */
export function pager(summary, ...links) {
  const shown = links.map(([text, href]) =>
    html("a", { href, class: "button", "aria-disabled": !href && "true" }, text),
  );
  const hasPages = links.some(([, href]) => href);
  return html(
    "div",
    { class: "pager" },
    html("span", { class: "hint" }, summary),
    ...(hasPages ? shown : []),
  );
}

/**
 * Keeps the `search` parameter and its text the same.
 *
 * @param {string} label
 */
export function searchBox(label) {
  const node = html("input", {
    type: "search",
    placeholder: label,
    "aria-label": label,
    spellcheck: "false",
  });
  node.addEventListener("input", () =>
    location.replace(withQuery({ search: node.value, page: "", before: "" })),
  );
  const follow = () => {
    const search = currentRoute().query.get("search") ?? "";
    if (node.value !== search) node.value = search;
  };
  follow();
  return { node, follow };
}
