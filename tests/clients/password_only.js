// ioredis and node-redis with a password and no user. Usage: password_only.js URL

import assert from "node:assert/strict";
import { Redis } from "ioredis";
import { createClient } from "redis";

const { hostname: host, port, username: tenant, password: secret } = new URL(process.argv[2]);

async function withIoredis(password, protocol) {
  const client = new Redis({ host, port, password, protocol, retryStrategy: null });
  client.on("error", () => {});
  try {
    await client.incr("logins");
    return await client.acl("WHOAMI");
  } finally {
    client.disconnect();
  }
}

async function withNodeRedis(password, RESP) {
  const client = createClient({ socket: { host, port, reconnectStrategy: false }, password, RESP });
  client.on("error", () => {});
  try {
    // The command is queued behind the handshake.
    await Promise.all([client.connect(), client.incr("logins")]);
    return await client.aclWhoAmI();
  } finally {
    if (client.isOpen) client.destroy();
  }
}

for (const countLogin of [withIoredis, withNodeRedis]) {
  for (const protocol of [2, 3]) {
    assert.equal(await countLogin(`${tenant}:${secret}`, protocol), tenant);
    for (const wrong of [secret, `${tenant}:wrong`, `nobody:${secret}`]) {
      await assert.rejects(countLogin(wrong, protocol), /WRONGPASS|NOAUTH/, wrong);
    }
  }
}
