// Shows the page that the address names, and keeps it fresh while it can be seen.

/** @import { Page } from "./types.js" */
import { ApiError } from "./api.js";
import { find, html, patch } from "./dom.js";
import { clock, explain } from "./format.js";
import { activityPage } from "./pages/activity.js";
import { clusterPage } from "./pages/cluster.js";
import { tenantPage } from "./pages/tenant.js";
import { tenantsPage } from "./pages/tenants.js";
import { currentRoute } from "./route.js";
import { offerSignOut } from "./token.js";
import { badge, empty } from "./widgets/basics.js";

const REFRESH_MS = 2000;
const NO_LEADER =
  "No leader of the meta group answers, so nothing can be changed; start a majority of its members. " +
  "Clients are still served. This is what one member knows.";

const [main, trouble, pulse] = [find("main"), find("#trouble"), find("#pulse")];

/** @type {{ path: string, page: Page | null, notice: HTMLElement, drawnMs: number | null } | null} */
let shown = null;
let polling = new AbortController();

/** @param {string} path */
function pageAt(path) {
  const [section, name, tab = ""] = path.split("/");
  if (section === "") return clusterPage();
  if (section === "activity") return activityPage();
  if (section === "tenants") return name ? tenantPage(name, tab) : tenantsPage();
  return null;
}

/** @param {string} path */
function open(path) {
  const page = pageAt(path);
  const notice = html("div", {}, page ? empty("Loading…") : missing("There is no such page."));
  document.title = `${page?.title ?? "Not found"} · Roost`;
  if (page) page.body.hidden = true;
  main.replaceChildren(...(page ? [page.head, notice, page.body] : [notice]));
  for (const link of document.querySelectorAll(".masthead nav a")) {
    link.ariaCurrent = link.getAttribute("href") === `#/${path.split("/")[0]}` ? "page" : null;
  }
  if (shown) {
    main.focus({ preventScroll: true });
    scrollTo(0, 0);
  }
  return { path, page, notice, drawnMs: null };
}

/** @param {string} message */
function missing(message) {
  return empty(message, " ", html("a", { href: "#/tenants" }, "See the tenants"));
}

/**
 * @param {NonNullable<typeof shown>} place
 * @param {AbortSignal} signal
 */
async function poll(place, signal) {
  const { page, notice } = place;
  if (!page || signal.aborted) return;
  try {
    const view = await page.refresh(currentRoute().query, signal);
    place.drawnMs = Date.now();
    page.body.hidden = false;
    patch(notice);
    patch(trouble, view.meta_leader === null && NO_LEADER);
    patch(pulse, view.meta_leader === null ? badge("warn", "No meta leader") : badge("good", "Live"));
  } catch (error) {
    if (signal.aborted) return;
    if (!(error instanceof ApiError)) reportError(error);
    if (error instanceof ApiError && [400, 404].includes(error.status)) {
      page.body.hidden = true;
      patch(notice, missing(explain(error)));
      patch(trouble);
    } else {
      const age = place.drawnMs === null ? "" : ` The figures are from ${clock(place.drawnMs)}.`;
      patch(trouble, `${explain(error)}${age} Trying again.`);
      patch(pulse, badge("bad", "Offline"));
    }
  }
  setTimeout(() => document.hidden || poll(place, signal), REFRESH_MS);
}

function follow() {
  const { path } = currentRoute();
  if (shown?.path !== path) shown = open(path);
  polling.abort();
  polling = new AbortController();
  void poll(shown, polling.signal);
}

offerSignOut();
addEventListener("hashchange", follow);
addEventListener("roost:changed", follow);
document.addEventListener("visibilitychange", () => document.hidden || follow());
follow();
