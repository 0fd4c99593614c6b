// Adds empty jobs for a worker in another process, and prints the jobs a second.

const assert = require('node:assert/strict');
const { fork } = require('node:child_process');
const { once } = require('node:events');
const { Queue } = require('bullmq');
const { fail, runProgram } = require('../common/program');
const { runName } = require('../common/settings');
const { jobs, concurrency, queueOptions } = require('./load');

/**
 * @param {Queue} queue
 * @returns {Promise<void>}
 */
async function addJobs(queue) {
  let begun = 0;
  const addInTurn = async () => {
    while (begun++ < jobs) await queue.add('empty', {});
  };
  await Promise.all(Array.from({ length: concurrency }, addInTurn));
}

runProgram(async () => {
  const queue = new Queue(runName, queueOptions).on('error', fail);
  const worker = fork(require.resolve('./worker'), process.argv.slice(2));
  // The worker has printed its own reason.
  worker.on('exit', (status) => status === 0 || process.exit(1));
  await Promise.all([once(worker, 'message'), queue.waitUntilReady()]);

  // The processes of one machine share this clock.
  const began = process.hrtime.bigint();
  const [[ended]] = await Promise.all([once(worker, 'message'), addJobs(queue)]);
  const seconds = Number(BigInt(ended) - began) / 1e9;

  assert.equal(await queue.getCompletedCount(), jobs);
  worker.disconnect();
  await once(worker, 'exit');
  await queue.obliterate();
  return String(jobs / seconds);
});
