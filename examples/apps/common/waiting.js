// Waits that end.

const { setTimeout: sleep } = require('node:timers/promises');

/**
 * @param {string} what
 * @param {() => unknown} holds
 * @param {number} [seconds]
 * @returns {Promise<void>}
 */
async function waitUntil(what, holds, seconds = 30) {
  const deadline = performance.now() + seconds * 1000;
  while (!(await holds())) {
    if (performance.now() > deadline) throw new Error(`waited ${seconds} s for ${what}`);
    await sleep(20);
  }
}

module.exports = { waitUntil };
