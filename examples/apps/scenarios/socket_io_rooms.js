// The Redis adapter of socket.io, with two servers on different nodes.

const assert = require('node:assert/strict');
const { once } = require('node:events');
const http = require('node:http');
const { createAdapter } = require('@socket.io/redis-adapter');
const { createClient } = require('redis');
const { Server } = require('socket.io');
const { io: connect } = require('socket.io-client');
const { runProgram } = require('../common/program');
const { runName, servers } = require('../common/settings');
const { waitUntil } = require('../common/waiting');

/** @typedef {{io: Server, url: string}} Site */

/** @type {(store: import('../common/settings').Server) => Promise<Site>} */
async function startSite(store) {
  const publisher = createClient({ socket: store });
  const subscriber = publisher.duplicate();
  await Promise.all([publisher.connect(), subscriber.connect()]);
  const listener = http.createServer();
  const io = new Server(listener, { adapter: createAdapter(publisher, subscriber, { key: runName }) });
  io.on('connection', (socket) => {
    socket.data.name = socket.handshake.auth.name;
    socket.join(socket.handshake.auth.room);
  });
  await once(listener.listen(0, '127.0.0.1'), 'listening');
  // The adapter does not wait for its subscriptions, but this answer comes after theirs.
  await subscriber.ping();
  const { port } = /** @type {import('node:net').AddressInfo} */ (listener.address());
  return { io, url: `http://127.0.0.1:${port}` };
}

/**
 * Gives the list to which the visitor's messages are added.
 * @type {(site: Site, name: string, room: string) => Promise<unknown[]>}
 */
async function visit(site, name, room) {
  /** @type {unknown[]} */
  const inbox = [];
  const socket = connect(site.url, { auth: { name, room }, forceNew: true });
  socket.on('news', (message) => inbox.push(message));
  socket.on('roll-call', (answer) => answer(name));
  await waitUntil(`${name} to connect`, () => socket.connected);
  return inbox;
}

/** @type {(sockets: {data: {name: string}}[]) => string[]} */
const namesOf = (sockets) => sockets.map((socket) => socket.data.name).sort();

runProgram(async () => {
  const [east, west] = await Promise.all(servers.slice(0, 2).map(startSite));
  const inboxes = await Promise.all([visit(east, 'ann', 'red'), visit(west, 'bob', 'red'), visit(west, 'cy', 'blue')]);
  for (const { io } of [east, west]) {
    await waitUntil('the adapter to count 2 servers', async () => (await io.of('/').adapter.serverCount()) === 2);
  }

  const numbers = Array.from({ length: 50 }, (_, number) => number);
  for (const number of numbers) east.io.to('red').emit('news', number);
  // Once this has arrived, so has any message that went to the wrong room.
  east.io.emit('news', 'end');
  await waitUntil('the broadcast', () => inboxes.every((inbox) => inbox.includes('end')));
  assert.deepEqual(inboxes, [[...numbers, 'end'], [...numbers, 'end'], ['end']]);

  assert.deepEqual(namesOf(await east.io.fetchSockets()), ['ann', 'bob', 'cy']);
  assert.deepEqual(namesOf(await west.io.in('red').fetchSockets()), ['ann', 'bob']);
  assert.deepEqual((await west.io.timeout(30_000).emitWithAck('roll-call')).sort(), ['ann', 'bob', 'cy']);

  east.io.in('blue').socketsJoin('red');
  await waitUntil('the remote join', async () => (await east.io.in('red').fetchSockets()).length === 3);
  return '2 servers: 50 messages to a room in order, a broadcast, fetchSockets, acknowledgements, socketsJoin';
});
