// BullMQ runs each of 1,000 jobs exactly once, and sees no error, whatever is done to the cluster
// after it prints `running`. Usage: thousand_jobs.js URL

import assert from "node:assert/strict";
import { setTimeout as sleep } from "node:timers/promises";
import { Queue, Worker } from "bullmq";

const JOBS = 1000;
const JOBS_BEFORE_SIGNAL = 200;

const options = { connection: { url: process.argv[2] } };
const queue = new Queue("thousand", options).on("error", assert.ifError);
const numbers = Array.from({ length: JOBS }, (_, number) => number);
await queue.addBulk(numbers.map((number) => ({ name: "double", data: { number } })));

const runs = numbers.map(() => 0);
async function double({ data: { number } }) {
  runs[number] += 1;
  // Leaves most of the jobs for after the signal, however fast the server is.
  await sleep(10);
  return number * 2;
}

const worker = new Worker("thousand", double, { ...options, concurrency: 8 });
await new Promise((resolve, reject) => {
  let completed = 0;
  worker.on("error", reject).on("failed", (_, error) => reject(error));
  worker.on("completed", () => {
    completed += 1;
    if (completed === JOBS_BEFORE_SIGNAL) console.log("running");
    if (completed === JOBS) resolve();
  });
});
await worker.close();

assert.deepEqual(runs, numbers.map(() => 1));
const results = (await queue.getCompleted()).map((job) => job.returnvalue);
assert.deepEqual(results.sort((a, b) => a - b), numbers.map((number) => number * 2));
assert.equal(await queue.getJobCountByTypes("waiting", "active", "delayed", "failed"), 0);
await queue.close();
