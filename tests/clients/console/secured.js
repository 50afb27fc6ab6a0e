// The console behind TLS and a token, with more tenants than a page holds.

import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { connect, create, fill, follow, press, shows, until, visit } from "./support.js";

const [url, tlsDir] = process.argv.slice(2);
const token = readFileSync(join(tlsDir, "admin.token"), "utf8").trim();

async function signIn(page) {
  await fill(page, { "Admin token": "not the token at all" });
  await press(page, "Sign in");
  await shows(page, "The cluster refused that token");
  assert.doesNotMatch(await page.locator("main").textContent(), /default/);
  await fill(page, { "Admin token": token });
  await page.keyboard.press("Enter");
  await shows(page, "Members up");
  await page.reload();
  await shows(page, "Members up");
  assert.deepEqual(await page.evaluate(() => [localStorage.length, document.cookie]), [0, ""]);
}

async function pageThroughTenants(page) {
  for (let number = 10; number < 60; number++) {
    const data = { name: `app-${number}`, password: `roost_${"0123456789abcdef".repeat(2)}` };
    const response = await page.request.post(`${url}v1/tenants`, {
      data,
      headers: { Authorization: `Bearer ${token}` },
    });
    assert(response.ok(), await response.text());
  }
  const lists = (...names) =>
    until(
      `it lists ${names}`,
      async () => String(await page.locator("tbody td:first-child").allInnerTexts()) === String(names),
    );
  await follow(page, "Tenants");
  await shows(page, "1–50 of 52 tenants");
  await follow(page, "Next");
  await lists("default", "shop");
  await page.getByLabel("Search by name").pressSequentially("P-1");
  await lists(...Array.from({ length: 10 }, (_, digit) => `app-1${digit}`));
  await page.reload();
  assert.equal(await page.getByLabel("Search by name").inputValue(), "P-1");
  await page.getByLabel("Search by name").fill("");
  await shows(page, "1–50 of 52 tenants");
  await follow(page, "Storage");
  await page.locator("tbody tr").first().filter({ hasText: "shop" }).waitFor();
}

await visit(url, async (page) => {
  await signIn(page);
  await follow(page, "Tenants");
  await press(page, "New tenant");
  await fill(page, { Name: "shop", Partitions: "2" });
  const address = await create(page);
  assert.match(address, /^rediss:\/\/shop:roost_[0-9a-f]{32}@/);
  const redis = connect(address, { tls: { ca: readFileSync(join(tlsDir, "ca.crt")) } });
  assert.equal(await redis.set("greeting", "hello"), "OK");
  await shows(page, "sharded, 2 partitions");
  await pageThroughTenants(page);

  await press(page, "Forget token");
  await page.getByLabel("Admin token").waitFor();
});
