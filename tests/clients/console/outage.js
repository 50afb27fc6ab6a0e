// Kills a playground piece by piece, and reads in the console what is left.

import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { card, connect, fill, follow, keep, legend, press, shows, until, visit } from "./support.js";

const [url, processesFile] = process.argv.slice(2);
const processes = JSON.parse(readFileSync(processesFile, "utf8"));
const [nodes, metas] = ["node", "meta"].map((role) => processes.filter((member) => member.role === role));
const kill = ({ pid }) => process.kill(pid, "SIGKILL");

await visit(url, async (page) => {
  await shows(page, "7 of 7");
  const entry = ({ zone, name }) => card(page, zone).getByRole("listitem").filter({ hasText: name });
  for (const member of processes) await shows(entry(member), "Live");

  const { endpoints } = await (await page.request.get(`${url}v1/tenants/shop`)).json();
  const redis = connect(`redis://shop:secret@${endpoints[0]}`);
  const stop = keep(() => redis.incr("visits"), 50);
  await entry(nodes[0]).getByRole("link", { name: "shop" }).waitFor();

  await page.request.patch(`${url}v1/tenants/shop`, { data: { sharded: true, partitions: 2 } });
  await follow(page, "Activity");
  await shows(card(page, "Operations").getByRole("row").filter({ hasText: "shop" }), "Done");

  await follow(page, "Cluster");
  kill(nodes[0]);
  await shows(entry(nodes[0]), "Suspect");
  await shows(page, "0 of 3");

  // The first meta member is the one that serves the page.
  metas.slice(1).forEach(kill);
  await shows(page.getByRole("alert"), "No leader of the meta group answers");
  await follow(page, "shop");
  await until(
    "traffic shows without a meta leader",
    async () => (await legend(page, "Request units", "Used")) > 0,
  );
  await press(page, "Change limits");
  await fill(page, { Quota: "500" });
  await press(page, "Save");
  await shows(page.getByRole("dialog"), /The meta group has no leader|The meta leader was lost/);
  await press(page, "Cancel");

  await stop();
  nodes.slice(1).forEach(kill);
  await shows(card(page, "What limits it now"), "there is no leader for 2 of 2 partitions");

  kill(metas[0]);
  await shows(page.getByRole("alert"), /does not answer. The figures are from/);
  assert(await card(page, "Request units").isVisible());
});
