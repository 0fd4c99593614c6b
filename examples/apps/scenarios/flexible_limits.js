// rate-limiter-flexible, with one limiter on each node.

const assert = require('node:assert/strict');
const { once } = require('node:events');
const Redis = require('ioredis');
const { RateLimiterRedis, RateLimiterRes } = require('rate-limiter-flexible');
const { runProgram } = require('../common/program');
const { runName, servers } = require('../common/settings');
const { waitUntil } = require('../common/waiting');

/** @type {(limiter: RateLimiterRedis, visitor: string) => Promise<boolean>} */
async function admits(limiter, visitor) {
  try {
    await limiter.consume(visitor);
    return true;
  } catch (refusal) {
    // The store's errors arrive the same way, and must not count as refusals.
    if (refusal instanceof RateLimiterRes) return false;
    throw refusal;
  }
}

runProgram(async () => {
  const clients = servers.map((server) => new Redis(server));
  await Promise.all(clients.map((client) => once(client, 'ready')));
  /** @type {(points: number, duration: number) => RateLimiterRedis[]} */
  const limiters = (points, duration) =>
    clients.map((storeClient) => new RateLimiterRedis({ storeClient, keyPrefix: runName, points, duration }));

  const hourly = limiters(100, 3600);
  const answers = await Promise.all(Array.from({ length: 300 }, (_, turn) => admits(hourly[turn % 3], 'crowd')));
  assert.equal(answers.filter(Boolean).length, 100);
  assert.equal((await hourly[1].get('crowd'))?.consumedPoints, 300);
  assert.equal(await hourly[2].delete('crowd'), true);
  assert.equal(await admits(hourly[0], 'crowd'), true);

  await hourly[0].penalty('judged', 30);
  assert.equal((await hourly[1].reward('judged', 10)).remainingPoints, 80);
  await hourly[1].block('judged', 60);
  assert.equal(await admits(hourly[2], 'judged'), false);

  const brief = limiters(2, 1);
  await waitUntil('a refusal', async () => !(await admits(brief[0], 'eager')));
  await waitUntil('the window to reopen', () => admits(brief[1], 'eager'));
  return 'admitted 100 of 300 concurrent requests; penalty, reward, block, delete, a reopened window';
});
