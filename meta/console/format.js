// Figures, as people read and write them.

const SIZE_UNITS = ["B", "KiB", "MiB", "GiB", "TiB", "PiB"];
export const ABSENT = "–";

const whole = new Intl.NumberFormat("en-US", { maximumFractionDigits: 0 });
const rounded = new Intl.NumberFormat("en-US", { maximumSignificantDigits: 3 });
const compact = new Intl.NumberFormat("en-US", { maximumSignificantDigits: 3, notation: "compact" });

/** @param {number} value */
export function count(value) {
  return value < 10 ? String(Number(value.toFixed(1))) : whole.format(value);
}

/** @param {number} value */
export function short(value) {
  return compact.format(value);
}

/**
 * @param {number} value
 * @param {string} noun
 */
export function plural(value, noun, nouns = `${noun}s`) {
  const text = count(value);
  return `${text} ${text === "1" ? noun : nouns}`;
}

/** @param {number} bytes */
export function size(bytes) {
  const power = Math.min(Math.floor(Math.log2(Math.max(bytes, 1)) / 10), SIZE_UNITS.length - 1);
  return `${rounded.format(bytes / 1024 ** power)} ${SIZE_UNITS[power]}`;
}

/** @param {number | null} milliseconds */
export function latency(milliseconds) {
  if (milliseconds === null) return ABSENT;
  return milliseconds < 1000
    ? `${rounded.format(milliseconds)} ms`
    : `${rounded.format(milliseconds / 1000)} s`;
}

/** @param {number | null} ratio */
export function percent(ratio) {
  return ratio === null ? ABSENT : `${whole.format(ratio * 100)}%`;
}

/**
 * In the browser's time zone.
 *
 * @param {number} unixMs
 */
export function clock(unixMs, withSeconds = true) {
  return new Date(unixMs).toLocaleTimeString("en-GB", { timeStyle: withSeconds ? "medium" : "short" });
}

/** @param {number} unixMs */
export function day(unixMs) {
  return new Date(unixMs).toLocaleDateString("en-US", { month: "short", day: "numeric" });
}

/** @param {number} unixMs */
export function moment(unixMs) {
  return `${day(unixMs)}, ${clock(unixMs)}`;
}

/**
 * Loses nothing, so `parseSize` gives the same number back.
 *
 * @param {number} bytes
 */
export function exactSize(bytes) {
  const power = SIZE_UNITS.findLastIndex((_, power) => bytes % 1024 ** power === 0);
  return `${bytes / 1024 ** power} ${SIZE_UNITS[power]}`;
}

/**
 * As on the command line, `GB` is decimal and `GiB` is binary, and a size needs a unit.
 *
 * @param {string} text
 */
export function parseSize(text) {
  if (/^\d+(\.\d+)?$/.test(text)) throw new Error(`a size needs a unit, such as ${text} GiB or ${text} MiB`);
  const match = /^(\d+(?:\.\d+)?) *(?:([kmgtp])(i?))?b?$/.exec(text.toLowerCase());
  const power = match?.[2] ? "kmgtp".indexOf(match[2]) + 1 : 0;
  const bytes = Math.round(Number(match?.[1]) * (match?.[3] ? 1024 : 1000) ** power);
  if (!Number.isSafeInteger(bytes)) throw new Error("expected a size such as 256 MiB or 10 GiB");
  return bytes;
}

/** @param {string} text */
export function parseCount(text) {
  const value = /^(\d+|\d{1,3}(,\d{3})+)$/.test(text) ? Number(text.replaceAll(",", "")) : NaN;
  if (!Number.isSafeInteger(value)) throw new Error("expected a whole number");
  return value;
}

/**
 * An error as a sentence. The server's begin in lower case.
 *
 * @param {unknown} error
 */
export function explain(error) {
  const message = error instanceof Error ? error.message : String(error);
  return `${message.charAt(0).toUpperCase()}${message.slice(1)}.`;
}
