// node-redis. Usage: node_redis.js URL

import assert from "node:assert/strict";
import { createClient, WatchError } from "redis";

const client = await createClient({ url: process.argv[2] }).connect();
const other = await client.duplicate().connect();

const keys = Array.from({ length: 200 }, (_, number) => `item:${number}`);
await Promise.all(keys.map((key) => client.set(key, key, { EX: 100 })));
assert.deepEqual(await client.mGet(keys), keys);
const found = new Set();
for await (const page of client.scanIterator({ MATCH: "item:*" })) {
  page.forEach((key) => found.add(key));
}
assert.deepEqual(found, new Set(keys));

await client.hSet("user", { name: "Ann" });
assert.deepEqual({ ...(await client.hGetAll("user")) }, { name: "Ann" });
await assert.rejects(client.incr("user"), /WRONGTYPE/);
await client.zAdd("scores", { value: "ann", score: 1.5 });
assert.deepEqual(await client.zRangeWithScores("scores", 0, -1), [{ value: "ann", score: 1.5 }]);

await client.watch("balance");
await other.set("balance", "20");
await assert.rejects(client.multi().incr("balance").exec(), WatchError);
assert.deepEqual(await client.multi().incr("balance").get("balance").exec(), [21, "21"]);
assert.equal(await client.eval("return redis.call('GET', KEYS[1]) * 2", { keys: ["balance"] }), 42);

await client.xGroupCreate("events", "mailers", "$", { MKSTREAM: true });
const waiting = other.xReadGroup("mailers", "ann", { key: "events", id: ">" }, { BLOCK: 30_000 });
assert.equal(await client.blPop("nothing", 0.2), null);
const id = await client.xAdd("events", "*", { kind: "signup" });
const [{ messages }] = await waiting;
assert.deepEqual(messages.map((entry) => [entry.id, entry.message.kind]), [[id, "signup"]]);
assert.equal(await client.xAck("events", "mailers", id), 1);

let deliver;
const message = new Promise((resolve) => (deliver = resolve));
await other.subscribe("news", deliver);
assert.equal(await client.publish("news", "hello"), 1);
assert.equal(await message, "hello");

assert.equal((await client.clientInfo()).id, await client.clientId());
await Promise.all([client.close(), other.close()]);
