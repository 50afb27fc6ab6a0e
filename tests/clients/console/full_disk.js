// A server whose disk is into its reserve.

import { card, follow, shows, visit } from "./support.js";

await visit(process.argv[2], async (page) => {
  await shows(page, "Refuses writes");
  await shows(card(page, "Tenants to watch"), "Disk full");
  await follow(page, "default");
  await shows(card(page, "What limits it now"), "The disk of a node that holds its data is nearly full");
});
