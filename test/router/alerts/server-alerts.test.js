import t from 'tap'
import { DAY, HOUR, MINUTE, SECOND } from '../../../dist/common/clock.js'
import { freePort } from '../../support/ports.js'
import { eachStore, startTestServer } from '../../support/server.js'
import { until } from '../commands/bench.js'
import { startAlerts } from './support.js'

const hourly = (server, more) =>
  server.ok('POST', '/schedules', { name: 'Airing', schedule: { cron: '0 * * * *' }, ...more })
const has =
  (status, count = 1) =>
  (all) =>
    all.length === 1 && all[0].status === status && all[0].count === count

eachStore(
  t,
  "a schedule's commands that expire are one alert with a count, told again a day later",
  async (t, start) => {
    const { server, pass, shows, message, isQuiet, list } = await startAlerts(t, start)
    const command = { deviceId: 'store', type: 'air', options: { expireAfter: 60 } }
    const { scheduleId } = await hourly(server, { command })
    await server.ok('POST', '/devices/store/commands/air', { options: { expireAfter: 60 } })
    const expire = async (count) => {
      await server.clock.advanceTo((Math.floor(server.clock.now() / HOUR) + 1) * HOUR)
      await pass(MINUTE)
      return shows((all) => all.some((each) => each.code === 'command_failed' && each.count === count))
    }
    t.match(await expire(1), { length: 1, 0: { ruleId: null, subject: scheduleId, deviceId: 'store' } })
    t.match(await message(), {
      title: 'Alert: A command failed',
      text: /^Cold store: the command "air" of a schedule expired/,
    })
    for (let count = 2; count < 24; count++) await expire(count)
    await isQuiet('its repeats are not sent')
    await expire(24)
    t.equal((await message()).title, 'Still firing: A command failed')
    await server.ok('DELETE', `/schedules/${scheduleId}`)
    await pass(31 * DAY)
    t.match(await list('deviceId=store'), [{ status: 'resolved', resolution: 'It has not happened again' }])
    await pass(31 * DAY)
    t.strictSame(await list('deviceId=store'), [], 'and it is kept for no longer than commands are')
  },
)

t.test('a missed run and a failed one are told, and resolved by the next that runs', async (t) => {
  const { server, pass, shows, message } = await startAlerts(t)
  await server.ok('PATCH', '/workspace/roles/hand/permissions', { mqtt: { publish: ['vent'] } })
  const hand = await server.addUser('hana', 'hand')
  const schedule = {
    name: 'Airing',
    schedule: { cron: '0 * * * *', graceSeconds: 60 },
    publish: { topic: 'vent', payload: 'open' },
  }
  await server.ok('POST', '/schedules', schedule, hand)
  await server.restart({ downFor: 150 * MINUTE })
  await shows(has('firing'))
  t.match((await message()).text, /^The schedule "Airing" missed its run of Mon 1 Mar 13:00, and later ones/)
  await server.ok('PATCH', '/workspace/roles/hand/permissions', { mqtt: { publish: [] } })
  await server.clock.advanceTo('2027-03-01T15:00Z')
  await shows(({ length }) => length === 2)
  t.match(await message(), { title: 'Alert: A run failed', text: /^The schedule "Airing" failed\. hana may not/ })
  t.strictSame(
    await server.ok('GET', '/alerts', undefined, hand),
    [],
    'what is about no device is for those who see all',
  )
  await server.ok('PATCH', '/workspace/roles/hand/permissions', { mqtt: { publish: ['vent'] } })
  await server.clock.advanceTo('2027-03-01T16:00Z')
  await pass(0)
  await shows(({ length }) => length === 2, 'status=resolved')
  t.match((await message()).alerts, { length: 2 })
})

t.test('a reaction that fails with each message, and to its own alert, makes no flood', async (t) => {
  const { server, pass, shows, message, isQuiet } = await startAlerts(t)
  const publish = { topic: 'out', payload: '{{ payload.missing }}', template: true }
  await server.ok('POST', '/reactions', { name: 'Echo', when: { topic: '$signalbox/alerts/#' }, publish })
  await server.ok('POST', '/reactions', { name: 'Relay', when: { topic: 'in' }, publish })
  const client = await server.connect()
  for (let count = 0; count < 50; count++) await client.publish('in', {})
  await shows(({ length }) => length === 2)
  t.match(await message(), { title: 'Alert: A run failed (2)', text: /The reaction "Relay" failed/ })
  await pass(MINUTE)
  await isQuiet('nothing else was sent')
})

t.test('a valve that does not confirm its closing is told of, and so is its closing', async (t) => {
  const { server, pass, shows, message } = await startAlerts(t)
  const valve = { type: 'switch', commandTopic: 'bed/cmd', stateTopic: 'bed/state' }
  await server.addDevice({ id: 'bed', name: 'Bed 3', dialect: 'custom', controls: { valve } })
  const bed = await server.watch('bed/cmd')
  const { commandId } = await server.ok('POST', '/devices/bed/commands/set', {
    valve: true,
    options: { for: 60 },
  })
  await bed.take('bed/cmd')
  await bed.publish('bed/state', 'ON')
  await until(
    () => server.ok('GET', `/commands/${commandId}`),
    ({ status }) => status === 'completed',
  )
  await pass(MINUTE)
  await bed.take('bed/cmd')
  await pass(MINUTE)
  await shows(has('firing'))
  t.match(await message(), { title: 'Alert: A timed command has not ended', text: /^Bed 3 may still be running/ })
  await bed.publish('bed/state', 'OFF')
  await shows(has('resolved'))
  t.match((await message()).text, /^Bed 3 has confirmed its follow-up "valve off"/)
})

t.test('a guard that cannot be judged is told of until it can', async (t) => {
  const { server, report, pass, shows } = await startAlerts(t)
  const onlyIf = [{ deviceId: 'store', field: 'moisture', operator: '<', value: 40 }]
  await hourly(server, { onlyIf, publish: { topic: 'vent', payload: 'open' } })
  for (const count of [1, 2]) {
    await pass(HOUR)
    t.match(await shows(has('firing', count)), [{ code: 'guard_unknown', deviceId: 'store' }])
  }
  await report('store', { moisture: 50 })
  await pass(HOUR)
  t.match(await shows(has('resolved', 2)), [{ resolution: 'It can be judged again' }])
})

t.test('a webhook that keeps failing is told of, without its address', async (t) => {
  const { server, receiver, pass, shows, message } = await startAlerts(t)
  const webhook = { url: `${receiver.url}/s3cret` }
  const { reactionId } = await server.ok('POST', '/reactions', { name: 'Log', when: { topic: 'in' }, webhook })
  await (await server.connect()).publish('in', {})
  for (const [count, status] of [500, 500, 500].entries()) {
    await pass(count * 5 * SECOND)
    ;(await receiver.take('/s3cret')).answer(status)
    await until(
      () => server.ok('GET', `/reactions/${reactionId}/deliveries`),
      ({ length }) => length > count,
    )
  }
  await shows(has('firing'))
  const { text } = await message()
  t.equal(text, 'The webhook of the reaction "Log" is failing, and its messages wait. The receiver answered 500')
  await pass(MINUTE)
  ;(await receiver.take('/s3cret')).answer()
  t.match(await shows(has('resolved')), [{ code: 'webhook_failing', subject: reactionId }])
})

t.test('a bridge that stays down for a minute is told of', async (t) => {
  const { server, pass, shows, list, message } = await startAlerts(t)
  const port = await freePort()
  const login = { username: 'admin', password: server.settings.adminToken }
  const topics = [{ filter: 'a', direction: 'out' }]
  await server.ok('POST', '/bridges', { name: 'shed', url: `mqtt://127.0.0.1:${port}`, topics, ...login })
  await until(
    () => server.ok('GET', '/bridges/shed'),
    ({ lastError }) => lastError,
  )
  await pass(59 * SECOND)
  t.strictSame(await list(), [])
  await pass(SECOND)
  await shows(has('firing'))
  t.match((await message()).text, /^The bridge "shed" has not been connected for a minute\. \w/)
  await startTestServer(t, { settings: { mqttPort: port } })
  await until(() => pass(15 * SECOND).then(() => list()), has('resolved'))
  t.match((await message()).text, /^The bridge "shed" is connected again/)
})
