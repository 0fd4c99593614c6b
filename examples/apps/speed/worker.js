// Works on empty jobs, and tells the producer when the last one completed.

const { Worker } = require('bullmq');
const { fail } = require('../common/program');
const { runName } = require('../common/settings');
const { jobs, concurrency, queueOptions } = require('./load');

const worker = new Worker(runName, async () => {}, { ...queueOptions, concurrency });
let completed = 0;
worker.on('completed', () => {
  completed += 1;
  if (completed === jobs) process.send?.(String(process.hrtime.bigint()));
});
worker.on('error', fail);
worker.on('failed', (_job, error) => fail(error));
worker.waitUntilReady().then(() => process.send?.('ready'), fail);
process.on('disconnect', () => worker.close().then(() => process.exit(0), fail));
