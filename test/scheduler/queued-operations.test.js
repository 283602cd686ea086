import t from 'tap'
import { DAY, HOUR, MINUTE } from '../../dist/common/clock.js'
import { eachStore, startTestServer } from '../support/server.js'
import { addSchedule, commandsOf, runsOf, unreadTexts } from './support.js'

const TOPIC = 'cmd/neo/pi/req'
const OPERATION = '{ "module": "neopolitan", "subCommand": "update", "options": {"speed": 1.0} }'

async function scheduleOperation(server) {
  const app = await server.watch('cmd/neo/schedule/res')
  const request = `{"publishTopic": "${TOPIC}", "executeAt": "2027-03-01T13:00:00Z", "operation": ${OPERATION}}`
  await app.publish('cmd/neo/schedule/req', request)
  return { scheduleId: (await app.take()).json.scheduleID }
}

eachStore(t, 'a Pi that was off gets its operation once, byte for byte, when it subscribes', async (t, start) => {
  const server = await start()
  const pi = await server.addDevice({ id: 'pi', dialect: 'neo' })
  const schedule = await scheduleOperation(server)
  await server.clock.advance(HOUR)
  const [{ commandId }] = await runsOf(server, schedule)
  t.has(await commandsOf(server, 'pi'), [{ commandId, status: 'queued', type: 'neopolitan.update' }])

  await server.restart({ downFor: 59 * MINUTE })
  const device = await server.watch(TOPIC, { as: pi })
  t.has(await device.take(), { text: OPERATION, qos: 1, retain: false })
  t.has(await server.ok('GET', `/commands/${commandId}?wait=10`), { status: 'completed' })
  await device.end()
  t.strictSame(await unreadTexts(await server.watch(TOPIC, { as: pi })), [])
})

t.test('a Pi that comes back days later gets nothing, not even from its persistent session', async (t) => {
  const server = await startTestServer(t)
  const session = { as: await server.addDevice({ id: 'pi', dialect: 'neo' }), clientId: 'pi', clean: false }
  await (await server.watch(TOPIC, session)).end()
  await scheduleOperation(server)
  await server.clock.advance(HOUR)
  await server.clock.advance(3 * DAY)
  t.strictSame(await unreadTexts(await server.watch(TOPIC, session)), [])
  t.has(await commandsOf(server, 'pi'), [{ status: 'expired' }])
})

t.test("a publish to any dialect's command topic waits for graceSeconds from when it was due", async (t) => {
  const server = await startTestServer(t)
  const schedule = { time: '2027-03-01 13:00', graceSeconds: 600 }
  const [pump, tap] = [await server.addDevice('pump'), await server.addDevice({ id: 'tap', dialect: 'cococo' })]
  for (const topic of ['default/devices/pump/commands/reset', 'd/tap/i']) {
    await addSchedule(server, schedule, { publish: { topic, payload: 'not JSON' } })
  }
  await server.clock.advanceTo('2027-03-01T13:09:59Z')
  t.equal((await (await server.watch('d/tap/i', { as: tap })).take()).text, 'not JSON')
  await server.clock.advance(1000)
  t.has(await commandsOf(server, pump.id), [{ status: 'expired', type: 'reset' }])
})

t.test('an operation for a device that is not registered is a plain publish', async (t) => {
  const server = await startTestServer(t)
  const watcher = await server.watch(TOPIC)
  await scheduleOperation(server)
  await server.clock.advance(HOUR)
  t.strictSame(await unreadTexts(watcher), [OPERATION])
  t.strictSame(await server.ok('GET', '/commands'), [])
})
