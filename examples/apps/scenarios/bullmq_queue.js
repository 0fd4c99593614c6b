// BullMQ, with the producer, the workers and the events on different nodes.

const assert = require('node:assert/strict');
const { FlowProducer, Queue, QueueEvents, Worker } = require('bullmq');
const Redis = require('ioredis');
const { fail, runProgram } = require('../common/program');
const { runName, servers } = require('../common/settings');
const { waitUntil } = require('../common/waiting');

/**
 * @typedef {object} Setup
 * @property {Queue} queue
 * @property {QueueEvents} events
 * @property {(node: number, processor: import('bullmq').Processor) => void} startWorker
 */

const WAIT_MS = 30_000;

/** @type {(setup: Setup) => Promise<void>} */
async function bulk({ queue, events, startWorker }) {
  /** @type {[string, unknown][]} */
  const completions = [];
  events.on('completed', ({ jobId, returnvalue }) => completions.push([jobId, returnvalue]));
  for (const node of [1, 2]) startWorker(node, async (job) => job.data.number * 2);
  const jobs = await queue.addBulk(Array.from({ length: 100 }, (_, number) => ({ name: 'double', data: { number } })));
  await waitUntil('100 completed events', () => completions.length >= 100);
  assert.deepEqual(completions.sort(), jobs.map((job, number) => [job.id, number * 2]).sort());
  assert.deepEqual(await queue.getJobCounts('completed', 'active'), { completed: 100, active: 0 });
}

/** @type {(setup: Setup) => Promise<void>} */
async function delayed({ queue, events, startWorker }) {
  startWorker(1, async () => Date.now());
  const sent = Date.now();
  const job = await queue.add('later', {}, { delay: 1000 });
  const delay = (await job.waitUntilFinished(events, WAIT_MS)) - sent;
  // An idle worker looks again after 5 s, which would hide a wake-up that never came.
  assert.ok(delay >= 1000 && delay < 4500, `a job delayed by 1000 ms ran after ${delay} ms`);
}

/** @type {(setup: Setup) => Promise<void>} */
async function priorities({ queue, startWorker }) {
  for (const priority of [4, 1, 5, 3, 2]) await queue.add('ranked', {}, { priority });
  /** @type {(number | undefined)[]} */
  const order = [];
  startWorker(1, async (job) => order.push(job.opts.priority));
  await waitUntil('the prioritized jobs', async () => (await queue.getCompletedCount()) === 5);
  assert.deepEqual(order, [1, 2, 3, 4, 5]);
}

/** @type {(setup: Setup) => Promise<void>} */
async function retries({ queue, events, startWorker }) {
  startWorker(1, async (job) => {
    if (job.attemptsMade < 2) throw new Error('not yet');
    return job.attemptsMade;
  });
  const backoff = { type: 'fixed', delay: 100 };
  const patient = await queue.add('patient', {}, { attempts: 3, backoff });
  assert.equal(await patient.waitUntilFinished(events, WAIT_MS), 2);
  const hasty = await queue.add('hasty', {}, { attempts: 2, backoff });
  await assert.rejects(hasty.waitUntilFinished(events, WAIT_MS), /not yet/);
  assert.equal(await hasty.getState(), 'failed');
}

/** @type {(setup: Setup) => Promise<void>} */
async function progress({ queue, events, startWorker }) {
  /** @type {unknown[]} */
  const reports = [];
  events.on('progress', ({ data }) => reports.push(data));
  startWorker(1, async (job) => {
    for (const percent of [50, 100]) await job.updateProgress(percent);
    await job.log('done');
  });
  const job = await queue.add('reporting', {});
  await job.waitUntilFinished(events, WAIT_MS);
  await waitUntil('the progress events', () => reports.length >= 2);
  assert.deepEqual(reports, [50, 100]);
  assert.deepEqual(await queue.getJobLogs(String(job.id)), { logs: ['done'], count: 1 });
}

/** @type {(setup: Setup) => Promise<void>} */
async function flow(parents) {
  await withQueue('parts', async (parts) => {
    parents.startWorker(1, async (job) => Object.values(await job.getChildrenValues()).sort());
    const producer = new FlowProducer({ connection: servers[0] });
    const children = [1, 2, 3].map((side) => ({ name: 'square', queueName: parts.queue.name, data: { side } }));
    const { job } = await producer.add({ name: 'gather', queueName: parents.queue.name, children });
    assert.equal(await job.getState(), 'waiting-children');
    parts.startWorker(2, async (part) => part.data.side ** 2);
    assert.deepEqual(await job.waitUntilFinished(parents.events, WAIT_MS), [1, 4, 9]);
    await producer.close();
  });
}

/**
 * Runs a check on a queue of its own, and then obliterates that.
 * @param {string} label
 * @param {(setup: Setup) => Promise<void>} check
 * @returns {Promise<void>}
 */
async function withQueue(label, check) {
  const name = `${runName}-${label}`;
  const queue = new Queue(name, { connection: servers[0] }).on('error', fail);
  // From the stream's start, since nothing tells when the first read has reached the server.
  const events = new QueueEvents(name, { connection: servers[2], lastEventId: '0' }).on('error', fail);
  /** @type {Worker[]} */
  const workers = [];
  /** @type {Setup['startWorker']} */
  const startWorker = (node, processor) => {
    workers.push(new Worker(name, processor, { connection: servers[node] }).on('error', fail));
  };
  await check({ queue, events, startWorker });
  await Promise.all([events, ...workers].map((client) => client.close()));

  const observer = new Redis(servers[1]);
  assert.notDeepEqual(await observer.keys(`bull:${name}:*`), []);
  await queue.obliterate();
  assert.deepEqual(await observer.keys(`bull:${name}:*`), []);
  await Promise.all([queue.close(), observer.quit()]);
}

runProgram(async () => {
  for (const check of [bulk, delayed, priorities, retries, progress, flow]) {
    console.error(`checking: ${check.name}`);
    await withQueue(check.name, check);
  }
  return 'addBulk of 100, QueueEvents, a delay, priorities, retries, progress, a flow over 2 queues, obliterate';
});
