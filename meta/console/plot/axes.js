// Units, and where the ticks of an axis go.

/** @import { Samples } from "../types.js" */
import { clock, count, day, latency, percent, short, size } from "../format.js";

/**
 * @typedef {object} Unit
 * @property {(value: number) => string} tick
 * @property {(value: number) => string} exact
 * @property {number} least The lowest top of an axis.
 * @property {boolean} [isBinary]
 */

/** @satisfies {Record<string, Unit>} */
export const UNITS = {
  rate: { tick: short, exact: count, least: 4 },
  latency: { tick: latency, exact: latency, least: 1 },
  ratio: { tick: percent, exact: percent, least: 1 },
  bytes: { tick: size, exact: size, least: 1024, isBinary: true },
};

const MOST_INTERVALS = 4;
const [SECOND, MINUTE, HOUR, DAY] = [1000, 60_000, 3_600_000, 86_400_000];
const TIME_STEPS = [
  ...[1, 5, 15, 30].map((seconds) => seconds * SECOND),
  ...[1, 2, 5, 15, 30].map((minutes) => minutes * MINUTE),
  ...[1, 3, 6, 12].map((hours) => hours * HOUR),
  ...[1, 2, 4, 7, 14].map((days) => days * DAY),
];

/**
 * Round values from zero up to at least `highest`.
 *
 * @param {number} highest
 * @param {Unit} unit
 */
export function valueTicks(highest, unit) {
  const top = Math.max(highest, unit.least);
  const least = top / MOST_INTERVALS;
  const decade = 10 ** Math.floor(Math.log10(least));
  const decimal =
    [1, 2, 2.5, 5].map((factor) => factor * decade).find((step) => step >= least) ?? 10 * decade;
  const step = unit.isBinary ? 2 ** Math.ceil(Math.log2(least)) : decimal;
  return Array.from({ length: Math.ceil(top / step) + 1 }, (_, position) => position * step);
}

/**
 * Whether a limit can be drawn without flattening the values under it.
 *
 * @param {Samples} limits
 * @param {Samples} values
 */
export function isNear(limits, values) {
  return values.some((value, index) => Number(value) > (limits[index] ?? Infinity) / 10);
}

/**
 * At most about `most` round moments of local time, with their labels.
 *
 * @param {number} fromMs
 * @param {number} toMs
 * @param {number} most
 */
export function timeTicks(fromMs, toMs, most) {
  const step = TIME_STEPS.find((step) => (toMs - fromMs) / step <= most) ?? 28 * DAY;
  const ticks = [];
  /** @param {number} atMs */
  const offset = (atMs) => new Date(atMs).getTimezoneOffset() * MINUTE;
  for (
    let local = Math.ceil((fromMs - offset(fromMs)) / step) * step;
    local + offset(local) <= toMs;
    local += step
  ) {
    const atMs = local + offset(local);
    ticks.push({ atMs, label: local % DAY === 0 ? day(atMs) : clock(atMs, step < MINUTE) });
  }
  return ticks;
}
