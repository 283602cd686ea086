import { Webhook } from 'standardwebhooks'
import { HOUR, MINUTE } from '../../dist/common/clock.js'
import { until } from '../router/commands/bench.js'
import { fillDataSet, findDataSet, findReplies } from './data-set.js'
import { freePort, holdPort } from './ports.js'
import { startReceiver } from './receiver.js'
import { ADMIN, startTestServer } from './server.js'

// What format 2 added to the data set. Its fixtures were filled by this file, so only what they hold may be asked for.

const V5 = { protocolVersion: 5 }
const LASTING = { ...V5, clientId: 'five', clean: false, properties: { sessionExpiryInterval: 30 * 86_400 } }
const PROPERTIES = {
  payloadFormatIndicator: true,
  contentType: 'text/plain',
  responseTopic: 'attic/reply',
  correlationData: Buffer.from([0, 255]),
  userProperties: { site: 'Köln' },
}
const JOBS = '$aws/things/gateway/jobs'

/** Where the clock must start. It ends near noon, as the first data set needs, with history both packed and loose. */
export const START = '2027-03-01T09:59:00Z'

export async function fillDataSet2(t, server) {
  const post = (path, body, options) => server.ok('POST', path, body, options)
  const publisher = await server.connect(V5)
  await server.addDevice({ id: 'boiler', telemetryTopics: ['attic/boiler'] })
  for (const [temp, wait] of [
    [20, 2 * HOUR],
    [23.5, MINUTE],
  ]) {
    await publisher.publish('attic/boiler', { temp })
    await server.clock.advance(wait)
  }

  const ports = { receiver: await freePort(), broker: await freePort() }
  const receiver = await startReceiver(t, ports.receiver)
  const webhook = { url: `${receiver.url}/door`, headers: { 'X-Key': 'key-1' } }
  const hook = await post('/reactions', { name: 'Door', when: { topic: 'attic/door' }, webhook })
  const deliveries = `/reactions/${hook.reactionId}/deliveries`
  await publisher.publish('attic/door', { open: true })
  const call = await receiver.take('/door')
  call.answer(500)
  await until(
    () => server.ok('GET', deliveries),
    ({ length }) => length > 0,
  )

  const topics = [{ filter: 'shed/#', direction: 'out', remotePrefix: 'site/' }]
  const login = { username: ADMIN.name, password: ADMIN.token }
  await post('/bridges', { name: 'cloud', url: `mqtt://127.0.0.1:${ports.broker}`, ...login, ...V5, topics })
  await publisher.publish('shed/temp', 'waits', { properties: PROPERTIES })

  const five = await server.connect(LASTING)
  await five.subscribe('attic/log', 1, { properties: { subscriptionIdentifier: 7 } })
  await five.end()
  const properties = { ...PROPERTIES, messageExpiryInterval: 86_400 }
  await publisher.publish('attic/log', 'queued', { properties })
  await publisher.publish('attic/state', 'kept', { retain: true, properties })

  const gateway = await server.addDevice({ id: 'gateway', dialect: 'aws' })
  const job = await post('/devices/gateway/commands/install', { url: 'a.bin' })
  const thing = await server.connect({ as: gateway })
  thing.fire(`${JOBS}/start-next`, { statusDetails: { step: 'download' } })
  await thing.take(`${JOBS}/start-next/accepted`)
  await thing.end()
  // biome-ignore lint/suspicious/noTemplateCurlyInString: a template's parameters are written that way
  await post('/provisioning-templates', { name: 'units', deviceId: '${Serial}' })

  // A device that stays and one that is deleted, each with a crossing and a paced command, and a deleted user's batch.
  const condition = { field: 'temp', operator: '>', value: 75 }
  const when = { topic: 'default/devices/+/telemetry', condition }
  await post('/reactions', { name: 'Hot', when, publish: { topic: 'attic/hot', payload: 'hot' } })
  await server.ok('PATCH', '/workspace/roles/apprentice/permissions', { commands: { reset: { allowed: true } } })
  const bob = await server.addUser('bob', 'apprentice')
  const listeners = []
  for (const id of ['kept', 'gone']) {
    const device = await server.addDevice({ id, dialect: 'neo', minCommandIntervalMs: 60_000 })
    listeners.push(await server.watch(`cmd/neo/${id}/req`, { as: device }))
    await publisher.publish(`default/devices/${id}/telemetry`, { temp: 80 })
  }
  const reset = { deviceIds: ['kept', 'gone'], type: 'reset', payload: {}, options: { completeOn: 'delivery' } }
  const { batchId } = await post('/devices/batch/commands', reset, { token: bob.token })
  for (const listener of listeners) {
    await listener.take()
    await listener.sync()
    await listener.end()
  }
  await publisher.publish('attic/boiler', { temp: 19 })
  await server.clock.advance(MINUTE)
  await server.ok('DELETE', '/devices/gone')
  await server.ok('DELETE', '/users/bob')
  await publisher.end()

  const facts = await fillDataSet(server)
  const history = `/devices/boiler/telemetry?from=${facts.now - 3 * HOUR}&to=${facts.now}`
  for (const path of [history, deliveries, '/provisioning-templates', `/batches/${batchId}`])
    facts.replies[path] = await server.ok('GET', path)
  const [{ status, lastError, queued, ...bridge }] = await server.ok('GET', '/bridges')
  facts.replies['/bridges'] = [bridge]
  return {
    ...facts,
    ports,
    webhook: { id: call.headers['webhook-id'], secret: hook.webhook.secret },
    gateway: { id: 'gateway', token: gateway.token, jobId: job.commandId },
    batchOfDeletedUser: batchId,
  }
}

/** The far ends of the bridge and the webhook, on the ports that the data names. They come before the server starts. */
export async function startPeers(t, { ports }) {
  await Promise.all(Object.values(ports).map(holdPort))
  const broker = await startTestServer(t, { settings: { mqttPort: ports.broker } })
  return { receiver: await startReceiver(t, ports.receiver), remote: await broker.watch('site/#', V5) }
}

export async function findDataSet2(t, server, facts, { receiver, remote }) {
  await findReplies(t, server, facts.replies)
  const thing = await server.connect({ as: facts.gateway })
  thing.fire(`${JOBS}/${facts.gateway.jobId}/update`, { status: 'SUCCEEDED', expectedVersion: 2 })
  const reply = await thing.take(`${JOBS}/+/update/+`)
  t.match(reply.topic, /accepted$/, `a job goes on: ${reply.text}`)

  // This lets ten hours pass.
  await findDataSet(t, server, { ...facts, replies: {} })
  const properties = { ...PROPERTIES, messageExpiryInterval: 86_400 - 10 * 3600 - 60 }

  const bridged = await remote.take('site/shed/temp')
  t.has([bridged.text, bridged.properties], ['waits', PROPERTIES], "a bridge's login and queue")

  const { body, headers, answer } = await receiver.take('/door')
  answer()
  const { id, secret } = facts.webhook
  const signature = new Webhook(secret).sign(id, new Date(headers['webhook-timestamp'] * 1000), body)
  t.has(headers, { 'webhook-id': id, 'webhook-signature': signature, 'x-key': 'key-1' }, 'a webhook is called again')
  t.same(JSON.parse(body).payload, { open: true })

  const five = await server.connect(LASTING)
  t.has((await five.take('attic/log')).properties, { ...properties, subscriptionIdentifier: 7 }, 'queued properties')
  await five.subscribe(['attic/state', 'attic/hot'])
  t.has((await five.take('attic/state')).properties, properties, 'retained properties')

  for (const temp of [81, 70, 82]) await five.publish('default/devices/kept/telemetry', { temp })
  await five.take('attic/hot')
  await five.sync()
  t.same(five.received, [], 'a crossing is remembered')
}
