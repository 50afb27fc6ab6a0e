// A slip in the storage limit of a cache. It expects the tenant `cache`, which evicts, with 100 keys.

import assert from "node:assert/strict";
import { connect, fill, press, shows, until, visit } from "./support.js";

const [url, redisUrl] = process.argv.slice(2);

await visit(url, async (page) => {
  const redis = connect(redisUrl);
  const expectUnchanged = async () => {
    assert.deepEqual(await redis.config("GET", "maxmemory"), ["maxmemory", "0"]);
    assert.equal(await redis.dbsize(), 100);
  };
  const question = page.getByRole("dialog", { name: "Confirm the limit" });
  await page.goto(`${url}#/tenants/cache`);
  await press(page, "Change limits");
  await fill(page, { "Storage limit": "20" });
  await press(page, "Save");
  await shows(page, "Storage limit: a size needs a unit, such as 20 GiB");

  await fill(page, { "Storage limit": "20 KiB" });
  await press(page, "Save");
  await shows(question, /This will limit cache, which stores .* in 100 keys, to 20.0 KiB, and delete keys/);
  await fill(page, { "Type cache to go on": "yes" });
  await press(page, "Confirm");
  await shows(question, "That is not the tenant's name");
  await question.getByRole("button", { name: "Cancel" }).click();
  await shows(page, "Nothing was changed");
  await expectUnchanged();

  await press(page, "Save");
  await fill(page, { "Type cache to go on": "cache" });
  await press(page, "Confirm");
  await until("it has evicted", async () => (await redis.dbsize()) <= 20);
});
