import t from 'tap'
import { MINUTE } from '../../dist/common/clock.js'
import { Watches } from '../../dist/router/watches/watches.js'
import { backUp, newPlace, restoreInto } from '../backup/support.js'
import { redisMissing, startRedis } from '../support/redis.js'
import { startTestServer } from '../support/server.js'
import { startServerProcess } from '../support/server-process.js'
import { until } from './commands/bench.js'
import { HOT } from './reactions-support.js'

const TELEMETRY = 'default/devices/oven/telemetry/all'

/** Starts a `for` on a connected oven, and adds a reaction to its outage, which must never fire. */
async function heatUp(server) {
  const oven = await server.addDevice('oven')
  const client = await server.connect({ as: oven })
  const add = (when, type) =>
    server.ok('POST', '/reactions', { name: type, when: { deviceId: 'oven', ...when }, command: { type } })
  await add({ condition: HOT, for: 2 }, 'cool')
  await add({ offline: true }, 'gone')
  await client.publish(TELEMETRY, { temperature: 80 })
  return oven
}

/** A schedule that is due later shows that all earlier deadlines have had their turn. */
async function commandsAfter(server, ms) {
  const command = { deviceId: 'oven', type: 'last' }
  await server.ok('POST', '/schedules', { schedule: { time: Date.now() + ms }, command })
  const all = await until(
    () => server.ok('GET', '/commands'),
    (each) => each.some(({ type }) => type === 'last'),
  )
  return all.map(({ type }) => type).sort()
}

t.test('a running "for" survives kill -9, which is no outage of the device', async (t) => {
  const server = await startServerProcess(t)
  await heatUp(server)
  await server.crashAndRestart()
  t.strictSame(await commandsAfter(server, 2500), ['cool', 'last'])
})

t.test('and it fires once when the leader dies', { skip: redisMissing }, async (t) => {
  const settings = { redisUrl: (await startRedis(t)).url, cluster: true }
  const leader = await startServerProcess(t, { settings })
  const other = await startServerProcess(t, { settings })
  await heatUp(leader)
  await leader.kill()
  while ((await other.request('GET', '/devices/oven')).body.online !== false)
    await new Promise((go) => setTimeout(go, 100))
  t.strictSame(await commandsAfter(other, 1500), ['cool', 'last'])
})

t.test('one that has run out since a backup does not fire after a restore', async (t) => {
  const old = await startTestServer(t)
  await heatUp(old)
  const [place, clock] = [await newPlace(t, 'embedded'), old.clock]
  const file = await backUp(old)
  await old.stop()
  await clock.advance(MINUTE)
  await restoreInto(place, file, { clock })
  const server = await startTestServer(t, { settings: place, clock })
  const client = await server.connect()
  for (const temperature of [81, 70, 80]) await client.publish(TELEMETRY, { temperature })
  t.strictSame(await server.ok('GET', '/commands'), [])
  await clock.advance(2000)
  t.match(await server.ok('GET', '/commands'), [{ type: 'cool' }])
})

t.test('silence and a separate condition for clearing, which no reaction asks for', async (t) => {
  const events = []
  const note =
    (name) =>
    (change, { value }, isGone) =>
      change.afterCommit(() => events.push([name, value, isGone].join(' ').trim()))
  const { start } = Watches.prototype
  t.capture(Watches.prototype, 'start', function () {
    this.set({
      id: 'quiet',
      when: { silent: true, field: 'temperature' },
      seconds: 600,
      onFire: note('silent'),
      onClear: note('heard'),
    })
    const clearWhen = { ...HOT, operator: '<', value: 70 }
    this.set({ id: 'hot', when: { condition: HOT }, clearWhen, seconds: 0, onFire: note('hot'), onClear: note('cool') })
    return start.call(this)
  })
  const server = await startTestServer(t)
  for (const id of ['oven', 'valve']) await server.addDevice(id)
  const after = async (minutes, ...readings) => {
    const client = await server.connect()
    for (const reading of readings) await client.publish(TELEMETRY, reading)
    await server.clock.advance(minutes * MINUTE)
    return events.splice(0)
  }
  t.strictSame(await after(9, ...[76, 74, 77, 69, 80].map((temperature) => ({ temperature }))), [
    'hot 76',
    'cool 69 false',
    'hot 80',
  ])
  t.strictSame(await after(9, { temperature: 80 }), [])
  t.strictSame(await after(1, { battery: 50 }), ['silent'])
  t.strictSame(await after(5, { temperature: 80 }), ['heard  false'])
  await server.restart({ downFor: 60 * MINUTE })
  t.strictSame([await after(9), await after(1)], [[], ['silent']])
  await server.ok('DELETE', '/devices/oven')
  await server.stop()
  t.strictSame(events.sort(), ['cool  true', 'heard  true'])
})
