// A browser that notes every error and every request to another origin, and load to look at.

import assert from "node:assert/strict";
import { existsSync } from "node:fs";
import { delimiter, join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { Redis } from "ioredis";
import { chromium } from "playwright-core";

const PATIENCE_MS = 90_000;
const FLAGS = [
  "--disable-gpu",
  "--disable-quic",
  "--disable-background-networking",
  "--disable-component-update",
  "--disable-sync",
];

// The browser logs these by itself, also where the page expects them.
const REFUSAL = /^Failed to load resource: /;

export function launch() {
  const candidates = process.env.PATH.split(delimiter).map((dir) => join(dir, "chromium"));
  const executablePath = candidates.find((path) => existsSync(path));
  assert(executablePath, "there is no chromium on the PATH; run `make test`");
  return chromium.launch({ executablePath, args: FLAGS });
}

export async function visit(url, scenario) {
  const [browser, faults] = [await launch(), []];
  const page = await browser.newPage({ viewport: { width: 1280, height: 900 }, ignoreHTTPSErrors: true });
  page.setDefaultTimeout(PATIENCE_MS);
  page.on("pageerror", (error) => faults.push(error.stack));
  page.on("dialog", (dialog) => faults.push(`a script opened ${dialog.message()}`));
  page.on("request", (request) => request.url().startsWith(url) || faults.push(`fetched ${request.url()}`));
  page.on("console", (message) => {
    const isApiRefusal = REFUSAL.test(message.text()) && message.location().url.startsWith(`${url}v1/`);
    if (message.type() === "error" && !isApiRefusal)
      faults.push(`${message.text()} at ${message.location().url}`);
  });
  try {
    await page.goto(url);
    await scenario(page);
    assert.deepEqual(faults, []);
  } catch (error) {
    console.error(error, faults, `The page said:\n${await page.locator("body").innerText()}`);
    process.exitCode = 1;
  }
  await browser.close();
  process.exit();
}

export async function until(what, attempt) {
  const deadline = Date.now() + PATIENCE_MS;
  while (!(await attempt())) {
    assert(Date.now() < deadline, `gave up waiting until ${what}`);
    await sleep(250);
  }
}

export const shows = (within, text) => within.getByText(text).filter({ visible: true }).first().waitFor();
export const card = (page, name) => page.getByRole("region", { name, exact: true });
export const press = (page, name) => page.getByRole("button", { name, exact: true }).click();
export const follow = (page, name) => page.getByRole("link", { name, exact: true }).last().click();

/** The number that a plot's legend gives for a line, or NaN. */
export async function legend(page, plot, line) {
  const text = await card(page, plot)
    .getByRole("listitem")
    .filter({ hasText: line })
    .locator("b")
    .innerText();
  return parseFloat(text.replaceAll(",", ""));
}

export async function fill(page, fields) {
  for (const [label, value] of Object.entries(fields)) {
    await page.getByRole("dialog").getByLabel(label, { exact: true }).fill(value);
  }
}

/** Submits the form of a new tenant, and returns the URL that the console gives. */
export async function create(page) {
  await press(page, "Create");
  const url = await page.getByLabel("URL", { exact: true }).inputValue();
  await press(page, "Done");
  return url;
}

export function connect(url, options = {}) {
  return new Redis(url, { enableReadyCheck: false, ...options }).on("error", () => {});
}

/** Repeats `work`, whatever it throws, until the function that this returns is called. */
export function keep(work, pauseMs = 20) {
  let isStopped = false;
  const done = (async () => {
    while (!isStopped)
      await work()
        .catch(() => {})
        .then(() => sleep(pauseMs));
  })();
  return () => {
    isStopped = true;
    return done;
  };
}
