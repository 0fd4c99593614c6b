// The load that the producer and the worker agree on.

const { servers } = require('../common/settings');

const [jobs, concurrency, prefix] = process.argv.slice(2);

module.exports = {
  jobs: Number(jobs),
  concurrency: Number(concurrency),
  queueOptions: { connection: servers[0], prefix },
};
