import { connect } from 'node:tls'
import { HOUR } from '../../dist/common/clock.js'
import { TestClient } from './client.js'

// The fixtures were filled by this file, so `findDataSet` may ask only for what they hold.

const RETRY = '/workspace/config/command-retry'
const SCHEMAS = '/workspace/config/command-schemas'
const BINARY = Buffer.from([0, 255, 58, 10, 128])
const PASSWORD = 'a password for tests'

/** Gives a server on a fake clock some of every kind of data. Returns, as JSON, what it takes to find that again. */
export async function fillDataSet(server) {
  const post = (path, body) => server.ok('POST', path, body)
  const pump = await server.addDevice({ id: 'pump', name: 'Kühlpumpe', dialect: 'neo', groups: ['cellar'] })
  const { certificatePem: cert, privateKeyPem: key } = await post('/devices/pump/certificate', {})
  await server.addDevice({ id: 'monitor', dialect: 'biot' })
  await server.ok('PATCH', '/workspace/roles/crew/permissions', { commands: { config: { allowed: true } } })
  const ann = await server.addUser('ann', 'crew', { password: PASSWORD })
  await server.ok('PATCH', RETRY, { policies: [{ type: 'update', maxRetries: 5, retryInterval: 300 }] })
  await post(SCHEMAS, { schemas: [{ type: 'config', required: ['mode'] }] })
  await post('/panels', { title: 'Cellar', url: 'https://panel.example/', placement: 'device' })
  await post('/things/pump/shadow', { state: { desired: { valve: 'open' } } })
  await post('/things/pump/shadow?name=filter', { state: { reported: { hours: 12 } } })
  const usage = await post('/devices/monitor/sessions/vitals', {})

  const device = await server.watch('cmd/neo/pump/req', { as: pump })
  const send = (mode, options) =>
    post('/devices/batch/commands', { deviceIds: ['pump'], type: 'config', payload: { mode }, options })
  const batch = await send('done', { completeOn: 'delivery' })
  await device.take()
  await device.sync()
  await device.end()
  await send('waiting', { expireAfter: 86_400 })
  const nightly = { deviceId: 'pump', type: 'config', payload: { mode: 'night' } }
  await post('/schedules', { name: 'Nightly', schedule: { cron: '0 22 * * *', timezone: 'UTC' }, command: nightly })
  await post('/reactions', {
    name: 'Flood',
    when: { topic: 'cellar/flood' },
    publish: { topic: 'cellar/alarm', payload: 'wet' },
  })

  const logger = await server.watch('cellar/log', { clientId: 'logger', clean: false })
  await logger.end()
  const publisher = await server.connect()
  await publisher.publish('cellar/state', BINARY, { retain: true })
  await publisher.publish('cellar/log', 'queued', { qos: 1 })
  await publisher.sync()

  const paths = [
    ...['/ca.pem', '/signing-key.pem', '/users', '/workspace/roles', RETRY, SCHEMAS, '/panels', '/reactions'],
    ...['/devices/pump', '/commands', `/batches/${batch.batchId}`, '/schedules', `/sessions/${usage.sessionId}`],
    ...['/things/pump/shadow', '/things/pump/shadow?name=filter', '/audit?action=device'],
  ]
  const replies = {}
  for (const path of paths) replies[path] = await server.ok('GET', path)
  return { now: server.clock.now(), pump: { id: 'pump', token: pump.token, cert, key }, annToken: ann.token, replies }
}

/** Replies may have gained fields. */
export async function findReplies(t, server, replies) {
  for (const [path, reply] of Object.entries(replies)) {
    const found = await server.ok('GET', path)
    t.hasStrict({ found, length: found.length }, { found: reply, length: reply.length }, path)
  }
}

/** The server's clock must stand at `facts.now`. */
export async function findDataSet(t, server, { pump, annToken, replies }) {
  await findReplies(t, server, replies)
  t.match(await server.ok('GET', '/me', undefined, { token: annToken }), { name: 'ann' }, "a user's token")
  t.equal((await server.request('POST', '/auth/login', { name: 'ann', password: PASSWORD })).status, 200, 'a password')

  // The server's certificate is dated by the fake clock, which TLS does not go by.
  const { cert, key } = pump
  const secure = new TestClient(
    connect({ host: '127.0.0.1', port: server.ports.mqtts, cert, key, rejectUnauthorized: false }),
  )
  t.equal((await secure.logIn({ clientId: 'pump' })).returnCode, 0, "a device's certificate")
  await secure.end()

  const logger = await server.connect({ clientId: 'logger', clean: false })
  t.ok(logger.connack.sessionPresent, 'a session')
  t.equal((await logger.take()).text, 'queued', 'its queue')
  await logger.publish('cellar/log', 'new')
  t.equal((await logger.take()).text, 'new', 'its subscription')
  await logger.subscribe(['cellar/state', 'cellar/alarm'])
  t.same((await logger.take('cellar/state')).payload, BINARY, 'a retained message')
  await logger.publish('cellar/flood', '1')
  t.equal((await logger.take('cellar/alarm')).text, 'wet', 'a reaction fires')

  const device = await server.watch('cmd/neo/pump/req', { as: pump })
  t.match((await device.take()).text, /waiting/, 'an open command is sent')
  await device.sync()
  await server.clock.advance(10 * HOUR)
  t.match((await device.take()).text, /night/, 'a schedule runs')
}
