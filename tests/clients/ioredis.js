// ioredis. Usage: ioredis.js URL [cluster]

import assert from "node:assert/strict";
import { once } from "node:events";
import { Cluster, Redis } from "ioredis";

const [url, mode] = process.argv.slice(2);

function connect() {
  const { hostname: host, port, username, password } = new URL(url);
  const client =
    mode === "cluster"
      ? new Cluster([{ host, port }], { redisOptions: { username, password } })
      : new Redis(url);
  // The library would otherwise log an error and reconnect.
  return client.on("error", assert.ifError);
}

const [client, other] = [connect(), connect()];

const keys = Array.from({ length: 200 }, (_, number) => `item:${number}`);
await Promise.all(keys.map((key) => client.set(key, key, "EX", 100)));
assert.deepEqual(await Promise.all(keys.map((key) => client.get(key))), keys);
const nodes = mode === "cluster" ? client.nodes("master") : [client];
const pages = await Promise.all(nodes.map((node) => node.scanStream({ match: "item:*" }).toArray()));
assert.deepEqual(new Set(pages.flat(2)), new Set(keys));

const pipeline = client.pipeline().hset("{u}:1", { name: "Ann" }).incr("{u}:1").hgetall("{u}:1");
const [added, [error], user] = await pipeline.exec();
assert.deepEqual([added, user], [[null, 1], [null, { name: "Ann" }]]);
assert.match(error.message, /^WRONGTYPE/);

await client.watch("balance");
await other.set("balance", 20);
assert.equal(await client.multi().incr("balance").exec(), null);
assert.deepEqual(await client.multi().incr("balance").exec(), [[null, 21]]);

client.defineCommand("double", {
  numberOfKeys: 1,
  lua: "return redis.call('INCRBY', KEYS[1], redis.call('GET', KEYS[1]))",
});
assert.deepEqual([await client.double("balance"), await client.double("balance")], [42, 84]);

const waiting = other.blpop("queue", 30);
assert.equal(await client.brpop("nothing", 0.2), null);
await client.rpush("queue", "job");
assert.deepEqual(await waiting, ["queue", "job"]);

await other.subscribe("news");
const message = once(other, "message");
await client.publish("news", "hello");
assert.deepEqual(await message, ["news", "hello"]);

assert.deepEqual([await client.quit(), await other.quit()], ["OK", "OK"]);
