// The small pieces that pages are made of.

/** @import { Child } from "../dom.js" */
/** @import { Tone } from "../types.js" */
import { html, svg } from "../dom.js";
import { tenantAddress } from "../route.js";

const NEARLY_FULL = 0.85;

/**
 * @param {Tone} tone
 * @param {string} text
 */
export function badge(tone, text) {
  return html("span", { class: `badge ${tone}` }, text);
}

/**
 * @param {string} title
 * @param {string} hint
 * @param {...Child} content
 */
export function card(title, hint, ...content) {
  const header = html("header", {}, html("h2", {}, title), hint && html("p", { class: "hint" }, hint));
  return html("section", { class: "card", "aria-label": title }, header, ...content);
}

/** @param {...Child} content */
export function empty(...content) {
  return html("p", { class: "empty" }, ...content);
}

/**
 * @param {string} label
 * @param {string} value
 * @param {string} detail
 * @param {Tone} [tone]
 */
export function stat(label, value, detail, tone) {
  const figure = html("dd", { class: `figure ${tone ?? ""}` }, value);
  return html("div", { class: "stat" }, html("dt", {}, label), figure, html("dd", { class: "hint" }, detail));
}

/**
 * A bar for the eye alone: say the figure beside it.
 *
 * @param {number} ratio
 * @param {boolean} isLimit Whether to warn when it is nearly full.
 */
export function bar(ratio, isLimit = true) {
  const tone = isLimit && ratio >= NEARLY_FULL ? "warn" : "";
  const filled = svg("rect", { width: `${Math.min(ratio * 100, 100).toFixed(1)}%`, height: "100%" });
  return svg("svg", { class: `bar ${tone}`, "aria-hidden": "true" }, filled);
}

/**
 * @param {number} used
 * @param {number | null} limit
 * @param {(value: number) => string} format
 */
export function gauge(used, limit, format) {
  const rest = limit !== null && html("span", { class: "hint" }, ` of ${format(limit)}`);
  return html(
    "div",
    { class: "gauge" },
    html("span", {}, format(used), rest),
    limit !== null && bar(used / limit),
  );
}

/** @param {string} name */
export function tenantLink(name) {
  return html("a", { href: tenantAddress(name) }, name);
}

/**
 * @param {string} text
 * @param {() => unknown} action
 */
export function button(text, action, isPrimary = false) {
  const node = html("button", { type: "button", class: isPrimary && "primary" }, text);
  node.addEventListener("click", action);
  return node;
}

/** @param {...Child} content */
export function pageHead(...content) {
  return html("header", { class: "page-head" }, ...content);
}
