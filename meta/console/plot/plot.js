// A plot in a card. Its legend gives the latest values, or those under the pointer or the arrow keys.

/** @import { Part } from "../types.js" */
/** @import { Unit } from "./axes.js" */
/** @import { Data } from "./draw.js" */
import { html, patch, svg } from "../dom.js";
import { ABSENT, moment } from "../format.js";
import { card } from "../widgets/basics.js";
import { Frame, HEIGHT, crosshair, grid, trace } from "./draw.js";

/** The moment that is pointed at. Plots that share it can be read against each other. */
export class Cursor extends EventTarget {
  /** @type {number | null} */
  atMs = null;

  /** @param {number | null} atMs */
  move(atMs) {
    this.atMs = atMs;
    this.dispatchEvent(new Event("move"));
  }
}

/**
 * @param {string} title
 * @param {string} hint
 * @param {Unit} unit
 * @param {Cursor} cursor
 * @returns {Part<Data>}
 */
export function plot(title, hint, unit, cursor) {
  const [shapes, marks] = [svg("g"), svg("g", { class: "crosshair" })];
  const label = `${title}. The arrow keys move through time.`;
  const canvas = svg(
    "svg",
    { class: "plot", height: HEIGHT, role: "img", "aria-label": label, tabindex: 0 },
    shapes,
    marks,
  );
  const [legend, time] = [html("ul", { class: "legend" }), html("span", { class: "readout-time" })];
  const node = card(title, hint, time, canvas, legend);
  /** @type {Data} */
  let data = { firstMs: 0, stepMs: 1, lines: [] };
  let frame = new Frame(data, unit, 0);

  function readOut() {
    const index = cursor.atMs === null ? frame.last : frame.indexAt(cursor.atMs);
    patch(marks, ...(cursor.atMs === null ? [] : crosshair(frame, index)));
    patch(time, cursor.atMs !== null && moment(frame.timeOf(index)));
    const entries = data.lines.map(({ label, color, style, values }) => {
      const value = (cursor.atMs === null ? values.at(-1) : values[index]) ?? null;
      const hasMoment = cursor.atMs !== null || !data.endsInFuture;
      const text = hasMoment && (value === null ? ABSENT : unit.exact(value));
      const swatch = html("span", { class: `swatch ${color} ${style ?? ""}` });
      return html("li", {}, swatch, `${label} `, html("b", {}, text));
    });
    patch(legend, ...entries);
  }

  function draw() {
    const { width } = canvas.getBoundingClientRect();
    if (width === 0) return;
    frame = new Frame(data, unit, width);
    patch(shapes, grid(frame), ...frame.lines.map((line) => trace(frame, line)).reverse());
    readOut();
  }

  canvas.addEventListener("pointermove", (event) => {
    cursor.move(frame.timeUnder(event.clientX - canvas.getBoundingClientRect().left));
  });
  canvas.addEventListener("keydown", (event) => {
    const index = frame.indexAt(cursor.atMs ?? Infinity);
    const target = { ArrowLeft: index - 1, ArrowRight: index + 1, Home: 0, End: frame.last }[event.key];
    if (target === undefined || event.altKey) return;
    event.preventDefault();
    cursor.move(frame.timeOf(target));
  });
  canvas.addEventListener("pointerleave", () => cursor.move(null));
  canvas.addEventListener("blur", () => cursor.move(null));
  // Only the plot that has the focus is read aloud.
  canvas.addEventListener("keydown", () => (legend.ariaLive = "polite"));
  canvas.addEventListener("blur", () => (legend.ariaLive = null));
  cursor.addEventListener("move", readOut);
  new ResizeObserver(draw).observe(node);

  return {
    node,
    show(next) {
      data = next;
      draw();
    },
  };
}
