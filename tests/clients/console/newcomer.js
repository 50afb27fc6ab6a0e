// From an empty server to knowing what limits a tenant, with nothing but the console.

import assert from "node:assert/strict";
import { card, connect, create, fill, follow, keep, legend, press, shows, until, visit } from "./support.js";

const [url] = process.argv.slice(2);
const HOT_KEY = "<img src=x onerror=alert(1)>";
const BIG_KEY = "</td><script>alert(2)</script>";

async function createTenant(page) {
  await follow(page, "Tenants");
  await press(page, "New tenant");
  const refusals = [
    [{ Name: "<b>shop</b>" }, '"<b>shop</b>" cannot name a tenant'],
    [{ Name: "default" }, "Tenant default exists"],
    [{ Name: "shop", "Storage limit": "lots" }, "Storage limit: expected a size"],
    [{ "Storage limit": "1.5 GiB", Quota: "0" }, "must be above zero"],
  ];
  for (const [fields, problem] of refusals) {
    await fill(page, fields);
    await press(page, "Create");
    await shows(page.getByRole("dialog").getByRole("alert"), problem);
  }
  await fill(page, { Quota: "20", Password: "p@ss/w:rd 'é%" });
  return create(page);
}

async function changeLimits(page, fields, confirmation) {
  await press(page, "Change limits");
  await fill(page, fields);
  await page.keyboard.press("Enter");
  if (confirmation) {
    await fill(page, { [`Type ${confirmation} to go on`]: confirmation });
    await press(page, "Confirm");
  }
  await page.getByRole("dialog", { name: "Limits of" }).waitFor({ state: "detached" });
}

async function seeThrottling(page, redis) {
  const stop = keep(() => Promise.allSettled(Array.from({ length: 60 }, () => redis.get(HOT_KEY))));
  await shows(card(page, "What limits it now"), /Its quota limits it.*waiting for it.*THROTTLED/);
  await until("the plots show it", async () => {
    const used = await legend(page, "Request units", "Used");
    const [throttled, waited] = [
      await legend(page, "Throttling and errors", "Throttled"),
      await legend(page, "Where the time goes", "Quota"),
    ];
    return used > 0 && used < 40 && throttled > 0 && waited > 0;
  });
  assert.equal(await legend(page, "Request units", "Quota"), 20);
  await shows(card(page, "Hot keys"), HOT_KEY);
  await stop();
}

async function raiseQuota(page, redis) {
  await changeLimits(page, { Quota: "100,000" });
  const info = await redis.info("roost");
  assert.match(info, /quota_ru:100000\r/);
  assert.deepEqual(await redis.config("GET", "maxmemory"), ["maxmemory", String(1.5 * 2 ** 30)]);
  await redis.set(BIG_KEY, "x".repeat(200_000));
  const stop = keep(() => redis.get(HOT_KEY));
  await shows(card(page, "Big keys"), BIG_KEY);
  assert.equal(await page.locator("main img, main script").count(), 0);
  await card(page, "What limits it now").filter({ hasNotText: "Its quota limits it" }).waitFor();
  await until("reads hit the cache", async () => (await legend(page, "Cache hits", "On nodes")) > 90);
  await until("they are timed", async () => (await legend(page, "Latency", "p99")) > 0);
  await stop();
}

async function readThePast(page) {
  await page.reload();
  await until("the plot is back", async () => (await legend(page, "Request units", "Quota")) === 100_000);
  const plot = card(page, "Request units").getByRole("img");
  await plot.press("Home");
  assert.equal(await legend(page, "Request units", "Quota"), 20, "a page that was just opened has the past");
  await plot.blur();
  assert.equal(await legend(page, "Request units", "Quota"), 100_000);
  await plot.hover({ position: { x: 5, y: 50 } });
  assert.equal(await legend(page, "Request units", "Quota"), 20);
  await page.mouse.move(0, 0);
}

async function seeOtherCauses(page, redis) {
  await changeLimits(page, { Quota: "" });
  const stop = keep(() => redis.eval("for i = 1, 3e7 do end", 0), 300);
  await shows(card(page, "What limits it now"), /commands spend .* running/);
  await stop();
  await changeLimits(page, { "Storage limit": "100 KiB" }, "shop");
  await shows(card(page, "What limits it now"), "Its storage is full");
  await assert.rejects(redis.set("more", "data"), /OOM/);
}

async function seeOtherPages(page) {
  await follow(page, "Forecast");
  await shows(card(page, "Request units"), "The next 7 days should peak at");
  await follow(page, "Partitions");
  await shows(card(page, "Partitions"), "0–16383");
  await follow(page, "Activity");
  await shows(card(page, "Events"), /quota.*20.*100,?000/);
  await page.goto(`${url}#/tenants/absent`);
  await shows(page, 'There is no tenant "absent"');
  await page.goto(`${url}#/tenants/%3Cb%3E`);
  await shows(page, "There is no such page");

  await page.setViewportSize({ width: 360, height: 700 });
  for (const [path, text] of [
    ["", "Pools"],
    ["tenants", "2 tenants"],
    ["tenants/shop", "Hot keys"],
    ["activity", "Events"],
  ]) {
    await page.goto(`${url}#/${path}`);
    await shows(page.getByRole("main"), text);
    assert.equal(
      await page.evaluate(() => document.documentElement.scrollWidth),
      360,
      `${path} fits a phone`,
    );
  }
}

await visit(url, async (page) => {
  const redis = connect(await createTenant(page));
  assert.equal(await redis.acl("WHOAMI"), "shop");
  await redis.set(HOT_KEY, "value");
  await seeThrottling(page, redis);
  await raiseQuota(page, redis);
  await readThePast(page);
  await seeOtherCauses(page, redis);
  await seeOtherPages(page);
});
