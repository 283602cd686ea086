import { once } from 'node:events'
import { io } from 'socket.io-client'
import t from 'tap'
import { answer, startBench, until } from '../router/commands/bench.js'
import { ADMIN } from '../support/server.js'

const bench = await startBench(t, { settings: { workspace: 'default' } })
const { server } = bench

/** A connected socket whose `updates` holds each `command:status`. */
async function connect(t, auth = { token: ADMIN.token }, options = { transports: ['websocket'] }) {
  const socket = io(server.url, { auth, reconnection: false, forceNew: true, ...options })
  t.teardown(() => socket.close())
  socket.updates = []
  socket.on('command:status', (command) => socket.updates.push(command))
  await new Promise((resolve, reject) => socket.once('connect', resolve).once('connect_error', reject))
  return socket
}

async function hears(socket, status) {
  while (!socket.updates.some((update) => update.status === status)) await once(socket, 'command:status')
  return socket.updates.find((update) => update.status === status)
}

t.test('the callback gets the command, and that socket alone gets each change in order', async (t) => {
  const [device, client] = await bench.online()
  const [socket, bystander] = [await connect(t, { token: ADMIN.token, workspace: 'default' }), await connect(t)]
  const request = { deviceId: device.id, type: 'config', payload: { a: 1 }, options: { timeout: 5, ackRequired: true } }
  const command = await socket.emitWithAck('command', request)
  t.hasStrict(command, { deviceId: device.id, payload: { a: 1 }, timeoutSeconds: 5, createdBy: 'admin' })
  await client.take()
  await hears(socket, 'delivered')
  await answer(client, command, 'ack', 'received')
  await answer(client, command, 'response', 'in_progress')
  await answer(client, command, 'response', 'success', { ok: true })
  t.strictSame(await hears(socket, 'completed'), await bench.read(command))
  const statuses = socket.updates.map(({ status }) => status)
  t.strictSame(statuses.slice(statuses.indexOf('delivered')), ['delivered', 'acknowledged', 'executing', 'completed'])
  await bystander.emitWithAck('command', {})
  t.strictSame(bystander.updates, [])
})

t.test('a client with default transports and no callback hears the end of a quick command', async (t) => {
  const device = await bench.add()
  await bench.simulate(t, device)
  const socket = await connect(t, undefined, {})
  socket.emit('command', { deviceId: device.id, type: 'query' })
  t.match(await hears(socket, 'completed'), { response: { firmware: String } })
})

t.test('a socket hears of a timeout, and of the late result that replaces it', async (t) => {
  const [device, client] = await bench.online()
  const socket = await connect(t)
  const command = await socket.emitWithAck('command', { deviceId: device.id, type: 'config' })
  await hears(socket, 'delivered')
  await bench.pass(30)
  t.equal((await hears(socket, 'failed')).failure.code, 'timeout')
  await answer(client, command, 'response', 'success', { late: true })
  t.strictSame((await hears(socket, 'completed')).response, { late: true })
})

t.test('a command outlives the socket that sent it', async (t) => {
  const device = await bench.add()
  const socket = await connect(t)
  const command = await socket.emitWithAck('command', { deviceId: device.id, type: 'query' })
  socket.close()
  await bench.simulate(t, device)
  t.match((await bench.reaches(command, 'completed')).response, { firmware: String })
})

t.test('a refused command gives the callback an error, and the socket stays up', async (t) => {
  const { id: deviceId } = await bench.add()
  const socket = await connect(t)
  const refused = async (request) => (await socket.emitWithAck('command', request)).error
  t.match(await refused({ deviceId: 'nobody', type: 'config' }), { code: 'unknown_device' })
  t.match(await refused({ deviceId, type: 'ack' }), { message: /ack/ })
  t.match(await refused({ deviceId, type: 'config', options: { timout: 1 } }), { message: /timout/ })
  t.match(await refused({ deviceId, type: 'config', paylod: {} }), { message: /paylod/ })
  const deep = JSON.parse(`${'{"a":'.repeat(40)}1${'}'.repeat(40)}`)
  t.match(await refused({ deviceId, type: 'config', payload: deep }), { message: /SIGNALBOX_MAX_JSON_DEPTH/ })
  for (const request of [null, 'config', []]) t.match(await refused(request), { code: String, message: String })
  const viewer = await connect(t, { token: (await server.addUser('vera', 'viewer')).token })
  t.match(await viewer.emitWithAck('command', { deviceId, type: 'config' }), { error: { code: 'forbidden' } })
  t.strictSame(await server.ok('GET', `/commands?deviceId=${deviceId}`), [])
})

t.test("only a user's token and the server's workspace get in", async (t) => {
  const { token } = await bench.add()
  for (const auth of [{}, { token: 'wrong' }, { token: 7 }, { token }]) await t.rejects(connect(t, auth), /token/i)
  await t.rejects(connect(t, { token: ADMIN.token, workspace: 'other' }), /workspace/i)
})

t.test('deleting a user ends its sockets', async (t) => {
  const socket = await connect(t, { token: (await server.addUser('otto', 'operator')).token })
  await server.ok('DELETE', '/users/otto')
  await until(() => socket.disconnected, Boolean)
  t.equal((await server.request('GET', '/users/otto')).status, 404)
})
