// A tenant's hourly use, and the week that is expected to follow.

/** @import { Unit } from "../plot/axes.js" */
/** @import { Line } from "../plot/draw.js" */
/** @import { HourlySeries, Part, TenantView, UsageHistory } from "../types.js" */
import { read } from "../api.js";
import { html, patch } from "../dom.js";
import { count, explain, size } from "../format.js";
import { UNITS, isNear } from "../plot/axes.js";
import { Cursor, plot } from "../plot/plot.js";
import { empty } from "../widgets/basics.js";

/** A forecast is costly, and changes once an hour. */
const REFRESH_MS = 60_000;
const RETRY_MS = 4000;

const AUTOSCALING = {
  off: "Autoscaling is off, so the forecast changes no limit.",
  advise: "Autoscaling only advises. Its advice is under Activity.",
  on: "Autoscaling is on. Its changes are under Activity.",
};

/**
 * @param {string} title
 * @param {string} hint
 * @param {Unit} unit
 * @param {(value: number) => string} format
 * @param {Cursor} cursor
 * @returns {Part<{ series: HourlySeries, hourMs: number }>}
 */
function outlook(title, hint, unit, format, cursor) {
  const [chart, summary] = [plot(title, hint, unit, cursor), html("p", { class: "summary" })];
  chart.node.append(summary);
  return {
    node: chart.node,
    show({ series: { first_hour: firstHour, usage, quota, forecast, findings }, hourMs }) {
      const limits = [...quota, ...forecast.map(() => quota.at(-1) ?? null)];
      /** @type {Line[]} */
      const lines = [
        { label: "Measured", color: "blue", style: "area", values: usage },
        {
          label: "Forecast",
          color: "violet",
          style: "area",
          values: [...usage.map(() => null), ...forecast],
        },
      ];
      if (isNear(limits, [...usage, ...forecast]))
        lines.push({ label: "Limit", color: "red", style: "dashed", values: limits });
      chart.show({ firstMs: firstHour * hourMs, stepMs: hourMs, lines, endsInFuture: true });
      const peak =
        forecast.length > 0 &&
        html("b", {}, `The next 7 days should peak at ${format(Math.max(...forecast))}. `);
      patch(summary, peak, findings && html("span", { class: "hint" }, `Method: ${findings}.`));
    },
  };
}

/**
 * @param {string} name As it is in a URL.
 * @returns {Part<TenantView>}
 */
export function forecastTab(name) {
  const cursor = new Cursor();
  const ru = outlook(
    "Request units",
    "RU per second wanted in each hour's busiest minute",
    UNITS.rate,
    (ru) => `${count(ru)} RU/s`,
    cursor,
  );
  const storage = outlook("Storage", "one copy of the data", UNITS.bytes, size, cursor);
  const [notice, mode] = [html("div", {}, empty("Forecasting…")), html("p", { class: "hint" })];
  const plots = html("div", { class: "stack", hidden: true }, ru.node, storage.node);
  let dueMs = 0;

  async function load() {
    dueMs = Infinity;
    try {
      const history = /** @type {UsageHistory} */ (await read(`tenants/${name}/history`));
      plots.hidden = history.ru.usage.length === 0;
      patch(
        notice,
        plots.hidden && empty("There is no history yet. The first forecast comes when this hour ends."),
      );
      ru.show({ series: history.ru, hourMs: history.hour_ms });
      storage.show({ series: history.storage, hourMs: history.hour_ms });
      dueMs = Date.now() + (plots.hidden ? RETRY_MS : REFRESH_MS);
    } catch (error) {
      patch(notice, empty(explain(error)));
      dueMs = Date.now() + RETRY_MS;
    }
  }

  return {
    node: html("div", { class: "stack" }, notice, plots, mode),
    show({ tenant }) {
      patch(mode, AUTOSCALING[tenant.scaling.autoscale]);
      if (Date.now() >= dueMs) void load();
    },
  };
}
