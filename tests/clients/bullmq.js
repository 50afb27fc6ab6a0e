// BullMQ. Usage: bullmq.js URL

import assert from "node:assert/strict";
import { FlowProducer, Queue, QueueEvents, Worker } from "bullmq";

const options = { connection: { url: process.argv[2] } };
const queue = new Queue("mail", options);
const events = new QueueEvents("mail", options);
const flows = new FlowProducer(options);
await events.waitUntilReady();
const result = (job) => job.waitUntilFinished(events, 30_000);

const order = [];
const processors = {
  echo: (job) => (order.push(job.data.value), job.data.value),
  flaky: (job) => (job.attemptsMade < 2 ? Promise.reject(new Error("not yet")) : "at last"),
  sum: async (job) => Object.values(await job.getChildrenValues()).reduce((a, b) => a + b),
};

const add = (value, jobOptions) => queue.add("echo", { value }, jobOptions);
const early = [await add("low", { priority: 9 }), await add("high", { priority: 1 })];
const worker = new Worker("mail", async (job) => processors[job.name](job), options);
worker.on("error", assert.ifError);
await Promise.all(early.map(result));
assert.deepEqual(order, ["high", "low"]);

const delayed = await add("later", { delay: 300 });
assert.equal(await result(delayed), "later");
assert.ok(Date.now() >= delayed.timestamp + 300);

assert.equal(await result(await queue.add("flaky", {}, { attempts: 3, backoff: 20 })), "at last");
await assert.rejects(result(await queue.add("flaky", {})), /not yet/);

const children = [1, 2, 3].map((value) => ({ name: "echo", queueName: "mail", data: { value } }));
const flow = await flows.add({ name: "sum", queueName: "mail", children });
assert.equal(await result(flow.job), 6);

const counts = await queue.getJobCounts("completed", "failed", "active");
assert.deepEqual(counts, { completed: 8, failed: 1, active: 0 });
assert.equal((await queue.getWorkers()).length, 1);

await worker.close();
await queue.obliterate();
assert.equal(await queue.getCompletedCount(), 0);
await Promise.all([queue.close(), events.close(), flows.close()]);
