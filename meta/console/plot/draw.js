// The shapes of a plot: its grid, its lines and its cursor.

/** @import { Samples } from "../types.js" */
/** @import { Unit } from "./axes.js" */
import { svg } from "../dom.js";
import { timeTicks, valueTicks } from "./axes.js";

/**
 * @typedef {object} Line
 * @property {string} label
 * @property {"blue" | "teal" | "amber" | "red" | "violet" | "pink" | "grey"} color
 * @property {"area" | "dashed" | "band"} [style] A band lies on top of the line before it.
 * @property {Samples} values `null` leaves a gap.
 */

/** @typedef {{ firstMs: number, stepMs: number, lines: Line[], endsInFuture?: boolean }} Data */

export const HEIGHT = 168;
const MARGIN = { left: 56, right: 8, top: 10, bottom: 22 };
const TIME_LABEL_WIDTH = 84;

/** A history that has only begun is not stretched over the whole width. */
const LEAST_STEPS = 30;

/** Maps the samples to pixels. */
export class Frame {
  /**
   * @param {Data} data
   * @param {Unit} unit
   * @param {number} width
   */
  constructor(data, unit, width) {
    this.data = data;
    this.unit = unit;
    this.right = width - MARGIN.right;
    this.last = Math.max(0, ...data.lines.map((line) => line.values.length - 1));
    this.first = Math.min(0, this.last - LEAST_STEPS);
    /** @type {Line[]} With the heights that they are drawn at. */
    this.lines = [];
    for (const line of data.lines) {
      const below = (line.style === "band" && this.lines.at(-1)?.values) || [];
      const values = line.values.map((value, index) => (value === null ? null : value + (below[index] ?? 0)));
      this.lines.push({ ...line, values });
    }
    this.ticks = valueTicks(Math.max(0, ...this.lines.flatMap((line) => line.values.map(Number))), unit);
  }

  /** @param {number} index */
  x(index) {
    return MARGIN.left + ((this.right - MARGIN.left) * (index - this.first)) / (this.last - this.first);
  }

  /** @param {number} value */
  y(value) {
    return HEIGHT - MARGIN.bottom - ((HEIGHT - MARGIN.bottom - MARGIN.top) * value) / Math.max(...this.ticks);
  }

  /** @param {number} index */
  timeOf(index) {
    return this.data.firstMs + index * this.data.stepMs;
  }

  /** @param {number} atMs */
  indexAt(atMs) {
    return Math.max(0, Math.min(this.last, Math.round((atMs - this.data.firstMs) / this.data.stepMs)));
  }

  /** @param {number} x */
  timeUnder(x) {
    return this.timeOf(
      this.first + ((x - MARGIN.left) / (this.right - MARGIN.left)) * (this.last - this.first),
    );
  }
}

/** @param {Frame} frame */
export function grid(frame) {
  const rows = frame.ticks.flatMap((value) => {
    const y = Math.round(frame.y(value)) + 0.5;
    return [
      svg("line", { x1: MARGIN.left, x2: frame.right, y1: y, y2: y }),
      svg(
        "text",
        { x: MARGIN.left - 8, y: y + 4, "text-anchor": "end" },
        value ? frame.unit.tick(value) : "0",
      ),
    ];
  });
  const most = (frame.right - MARGIN.left) / TIME_LABEL_WIDTH;
  const columns = timeTicks(frame.timeOf(frame.first), frame.timeOf(frame.last), most).flatMap(
    ({ atMs, label }) => {
      const x = frame.x((atMs - frame.data.firstMs) / frame.data.stepMs);
      const fits = x < frame.right - TIME_LABEL_WIDTH / 4;
      return [
        svg("line", { x1: x, x2: x, y1: frame.y(0), y2: frame.y(0) + 4 }),
        fits && svg("text", { x, y: HEIGHT - 4, "text-anchor": "middle" }, label),
      ];
    },
  );
  return svg("g", { class: "grid" }, ...rows, ...columns);
}

/**
 * @param {Frame} frame
 * @param {Line} line
 */
export function trace(frame, { values, color, style }) {
  let [stroke, area] = ["", ""];
  values.forEach((value, index) => {
    if (value === null) return;
    const [x, y] = [frame.x(index).toFixed(1), frame.y(value).toFixed(1)];
    const [begins, ends] = [-1, 1].map((side) => (values[index + side] ?? null) === null);
    // A segment of no length is drawn as a dot, so that a lone sample shows.
    stroke += `${begins ? `M${x} ${y}` : ""}L${x} ${y}`;
    area += `${begins ? `M${x} ${frame.y(0)}` : ""}L${x} ${y}${ends ? `V${frame.y(0)}Z` : ""}`;
  });
  const fill = (style === "area" || style === "band") && svg("path", { class: "fill", d: area });
  return svg("g", { class: `${color} ${style ?? ""}` }, fill, svg("path", { class: "stroke", d: stroke }));
}

/**
 * @param {Frame} frame
 * @param {number} index
 */
export function crosshair(frame, index) {
  const x = frame.x(index);
  const dots = frame.lines.map(({ values, color, style }) => {
    const value = values[index] ?? null;
    return (
      value !== null && style !== "band" && svg("circle", { class: color, cx: x, cy: frame.y(value), r: 3.5 })
    );
  });
  return [svg("line", { x1: x, x2: x, y1: MARGIN.top, y2: frame.y(0) }), ...dots];
}
