import { cpSync } from 'node:fs'
import { join } from 'node:path'
import t from 'tap'
import { scratchFolder } from '../support/folders.js'
import { startTestServer } from '../support/server.js'
import { watchSyncs } from '../support/syncs.js'

const TELEMETRY = 'default/devices/pump/telemetry'
const LIVE = { qos: 0, retain: true }
/** More than may wait for the store before a sender is slowed. */
const FLOOD = 2500

async function start(t, settings) {
  const server = await startTestServer(t, { settings: { dataDir: scratchFolder(), ...settings } })
  const as = await server.addDevice({ id: 'pump', topics: { publish: ['home/#'] } })
  return { server, as, syncs: watchSyncs(t) }
}

/** Has an acknowledged write wait for the disk, until `syncs.release()`. */
async function stall({ server, syncs }) {
  const client = await server.connect()
  syncs.stall()
  const begun = syncs.next()
  const acknowledged = client.publish('valve/state', 'acknowledged', { retain: true })
  await begun
  return { client, acknowledged }
}

const retainedOn = async (server, filter) => (await (await server.watch(filter)).take()).text

t.test('clean logins, retained messages and telemetry at QoS 0 cause no sync until their time is up', async (t) => {
  for (const [lazySyncSeconds, before] of [
    [undefined, 25],
    [10, 8],
  ]) {
    await t.test(`with the setting at ${lazySyncSeconds}`, async (t) => {
      const { server, as, syncs } = await start(t, { lazySyncSeconds })
      const watcher = await server.watch(TELEMETRY)
      const pump = await server.connect({ as })
      await pump.publish(TELEMETRY, { level: 1 }, LIVE)
      await watcher.take()
      await pump.end()
      await watcher.sync()
      await server.clock.advance(before * 1000)
      t.equal(syncs.count, 0)
      await server.clock.advance(((lazySyncSeconds ?? 30) - before) * 1000)
      t.equal(syncs.count, 1)
    })
  }
})

t.test('with the setting at 0 they are synced at once', async (t) => {
  const { server, syncs } = await start(t, { lazySyncSeconds: 0 })
  await Promise.all([syncs.next(), server.connect()])
  t.equal(syncs.count, 1)
})

t.test('the same telemetry at QoS 1 is acknowledged only after a sync', async (t) => {
  const { server, as, syncs } = await start(t)
  const pump = await server.connect({ as })
  syncs.stall()
  pump.fire(TELEMETRY, { level: 1 }, { qos: 0 })
  const [begun, acknowledged] = [syncs.next(), pump.publish(TELEMETRY, { level: 2 })]
  let isAcknowledged = false
  pump.on('puback', () => (isAcknowledged = true))
  await begun
  await server.connect()
  t.notOk(isAcknowledged)
  syncs.release()
  await acknowledged
})

t.test('during a stalled sync, clean logins and QoS 0 go on, and would outlast a kill', async (t) => {
  const setup = await start(t)
  const { server, as, syncs } = setup
  const { acknowledged } = await stall(setup)
  const events = await server.watch('$aws/events/presence/+/pump')
  await (await server.connect({ as, clientId: 'pump' })).end()
  await server.connect({ as, clientId: 'pump' })
  const pump = await server.connect({ as, clientId: 'pump' })
  t.same(
    (await events.takeMany(5)).map(({ json }) => `${json.eventType} ${json.versionNumber}`),
    ['connected 0', 'disconnected 0', 'connected 1', 'disconnected 1', 'connected 2'],
  )

  const watcher = await server.watch(TELEMETRY, { qos: 0 })
  for (let level = 1; level <= FLOOD; level++) pump.fire(TELEMETRY, { level }, LIVE)
  t.equal((await watcher.takeMany(FLOOD)).at(-1).json.level, FLOOD)
  t.equal(await retainedOn(server, 'default/#'), `{"level":${FLOOD}}`)

  // The telemetry's write may be one behind the retained message's.
  await server.connect()
  const dataDir = scratchFolder()
  const filter = (path) => !path.endsWith('reserve')
  cpSync(join(server.settings.dataDir, 'store'), join(dataDir, 'store'), { recursive: true, filter })
  syncs.release()
  await acknowledged
  const restarted = await startTestServer(t, { settings: { dataDir } })
  t.equal(await retainedOn(restarted, 'default/#'), `{"level":${FLOOD}}`)
  t.same((await restarted.ok('GET', '/devices/pump')).state, { level: FLOOD })
})

t.test('nothing passes a stalled write that it must follow, and nobody sees that write early', async (t) => {
  const setup = await start(t)
  const { server, syncs } = setup
  const watcher = await server.watch('valve/#')
  const { client, acknowledged } = await stall(setup)
  client.fire('valve/note', 'behind its sender', { qos: 0 })
  const late = await server.watch('valve/#')
  await (await server.connect()).publish('valve/state', 'later', LIVE)
  t.equal((await watcher.take()).text, 'later')
  const will = { topic: 'gone', payload: 'x' }
  const answers = []
  const logins = [{ will }, { clean: false }].map((login) => server.connect(login).then(() => answers.push(login)))
  await (await server.connect()).end()
  t.same([answers, watcher.received, late.received], [[], [], []])

  syncs.release()
  await Promise.all([acknowledged, ...logins])
  t.same(
    (await watcher.takeMany(2)).map(({ text }) => text),
    ['acknowledged', 'behind its sender'],
  )
  t.equal(await retainedOn(server, 'valve/state'), 'later')
})

t.test("a clean login does not wait for its event to be stored in a subscriber's queue", async (t) => {
  const { server, as, syncs } = await start(t)
  const events = await server.watch('$aws/events/presence/connected/pump', { clean: false })
  syncs.stall()
  await Promise.all([syncs.next(), server.connect({ as, clientId: 'pump' })])
  await server.connect()
  t.same(events.received, [])
  syncs.release()
  t.match((await events.take()).json, { clientId: 'pump' })
})

t.test('on Redis the setting is refused', (t) =>
  t.rejects(
    startTestServer(t, { settings: { cluster: false, redisUrl: 'redis://127.0.0.1:1', lazySyncSeconds: 30 } }),
    /SIGNALBOX_LAZY_SYNC_SECONDS is for the embedded store.*appendfsync/,
  ),
)
