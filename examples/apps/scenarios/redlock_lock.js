// redlock, with contenders on every node. A ring is one store, so each Redlock has one client.

const assert = require('node:assert/strict');
const Redis = require('ioredis');
const Redlock = require('redlock');
const { fail, runProgram } = require('../common/program');
const { runName, servers } = require('../common/settings');

const LEASE_MS = 30_000;
const clients = servers.map((server) => new Redis(server));
/** @type {(retryCount: number) => Redlock[]} */
const redlocks = (retryCount) =>
  clients.map((client) =>
    new Redlock([client], { retryCount, retryDelay: 15, retryJitter: 10 }).on('clientError', fail),
  );
const patient = redlocks(2000);
const hasty = redlocks(0);

/** @returns {Promise<void>} */
async function checkExclusion() {
  const counter = `${runName}:count`;
  let holders = 0;
  /** @type {(node: number) => Promise<void>} */
  const contend = async (node) => {
    for (let turn = 0; turn < 20; turn++) {
      const lock = await patient[node].lock(`${runName}:guard`, LEASE_MS);
      assert.equal(++holders, 1);
      await clients[node].set(counter, Number(await clients[node].get(counter)) + 1);
      holders--;
      await lock.unlock();
    }
  };
  await Promise.all([0, 1, 2, 0, 1, 2].map(contend));
  assert.equal(await clients[0].get(counter), '120');
}

/** @returns {Promise<void>} */
async function checkExtension() {
  const name = `${runName}:extended`;
  const lock = await (await hasty[0].lock(name, LEASE_MS)).extend(3 * LEASE_MS);
  assert.ok((await clients[1].pttl(name)) > 2 * LEASE_MS, 'extend did not move the deadline');
  await assert.rejects(hasty[2].lock(name, LEASE_MS), Redlock.LockError);
  await lock.unlock();
  assert.equal(await clients[2].exists(name), 0);
}

/** @returns {Promise<void>} */
async function checkExpiry() {
  const name = `${runName}:expiring`;
  const stale = await patient[0].lock(name, 1000);
  const successor = await patient[1].lock(name, LEASE_MS);
  await assert.rejects(stale.unlock(), Redlock.LockError);
  assert.equal(await clients[2].get(name), successor.value);
}

/** @returns {Promise<void>} */
async function checkSeveralResources() {
  const names = ['savings', 'checking'].map((account) => `${runName}:${account}`);
  const lock = await hasty[0].lock(names, LEASE_MS);
  for (const name of names) await assert.rejects(hasty[1].lock(name, LEASE_MS), Redlock.LockError);
  await lock.unlock();
  assert.equal(await clients[2].exists(names), 0);
}

runProgram(async () => {
  await checkExclusion();
  await checkExtension();
  await checkExpiry();
  await checkSeveralResources();
  return '120 turns of 6 contenders, none overlapping; extend, expiry, one lock on 2 keys';
});
