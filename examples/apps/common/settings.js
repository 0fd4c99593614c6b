// What the harness tells each program that it starts.

/** @typedef {{host: string, port: number}} Server */

/**
 * One for each node. With a single server they are all the same.
 * @type {Server[]}
 */
const servers = String(process.env.APP_SERVERS)
  .split(',')
  .map((address) => new URL(`redis://${address}`))
  .map((url) => ({ host: url.hostname, port: Number(url.port) }));

/** Goes into the names of keys and queues, so that runs on one server do not meet. */
const runName = String(process.env.APP_RUN_NAME);

module.exports = { servers, runName };
