// BullMQ's worker, producer and auditor for `run jobs`; the argument picks one.

const { appendFileSync, readFileSync } = require('node:fs');
const { createInterface } = require('node:readline');
const { Queue, Worker } = require('bullmq');
const { runProgram } = require('../common/program');
const { runName, servers } = require('../common/settings');

// As in common/ledger.py.
const ACCEPTED = 'accepted.ledger';
const RAN = 'ran.ledger';
const connection = servers[0];

/** @returns {Promise<string>} */
async function work() {
  /** @type {import('bullmq').Processor} */
  const double = async (job) => {
    appendFileSync(RAN, `${job.data.number}\n`);
    return 2 * job.data.number;
  };
  // A real worker logs an error and goes on. The audit shows whether that cost a job.
  await new Worker(runName, double, { connection, concurrency: 10, autorun: false }).on('error', console.error).run();
  return 'stopped';
}

/**
 * Adds a job for each number on standard input.
 * @returns {Promise<string>}
 */
async function produce() {
  const queue = new Queue(runName, { connection });
  for await (const line of createInterface({ input: process.stdin })) {
    const job = await queue.add('double', { number: Number(line) });
    appendFileSync(ACCEPTED, `${line} ${job.id}\n`);
  }
  return 'stopped';
}

/**
 * Gives the numbers of the jobs that the queue lists as completed with the right result.
 * @returns {Promise<string>}
 */
async function audit() {
  const queue = new Queue(runName, { connection });
  const completed = new Set(await queue.getRanges(['completed'], 0, -1));
  const numbers = [];
  for (const line of readFileSync(ACCEPTED, 'utf8').split('\n').filter(Boolean)) {
    const [number, id] = line.split(' ');
    if (completed.has(id) && (await queue.getJob(id))?.returnvalue === 2 * Number(number)) numbers.push(number);
  }
  return numbers.join('\n');
}

/** @type {Record<string, () => Promise<string>>} */
const roles = { work, produce, audit };
runProgram(roles[process.argv[2]]);
