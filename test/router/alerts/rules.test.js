import t from 'tap'
import { DAY, HOUR, MINUTE, SECOND } from '../../../dist/common/clock.js'
import { eachStore, startTestServer } from '../../support/server.js'
import { until } from '../commands/bench.js'
import { COLD_AGAIN, startAlerts, WARM } from './support.js'

const act = (server, { alertId }, verb, as) => server.request('POST', `/alerts/${alertId}/${verb}`, undefined, as)

eachStore(
  t,
  'too warm for ten minutes, repeated until acknowledged, and told when it is cold again',
  async (t, start) => {
    const settings = { timezone: 'Europe/Berlin', consoleUrl: 'signalbox.lan:8080/' }
    const { server, addRule, report, pass, list, message, isQuiet } = await startAlerts(t, start, { settings })
    const readings = { temperature: { topic: 'cellar/temperature', unit: '°C' } }
    await server.addDevice({ id: 'cellar', name: 'Cellar', dialect: 'custom', readings })
    const measure = async (value) => (await server.connect()).publish('cellar/temperature', String(value))
    const { ruleId } = await addRule({ deviceId: 'cellar', for: 600, clearWhen: COLD_AGAIN, repeat: 1800 })
    await report('store', { temperature: 20 })
    await measure(7.2)
    await server.restart({ downFor: 9 * MINUTE })
    const events = await server.watch('$signalbox/alerts/#')
    t.strictSame(await list(), [])

    await pass(MINUTE)
    const [alert] = await list()
    const text = 'Cellar: temperature is 7.2 °C, above 6 °C since Mon 1 Mar 13:00'
    const times = { since: '2027-03-01T12:00:00.000Z', startedAt: '2027-03-01T12:10:00.000Z', resolvedAt: null }
    t.match(alert, { ruleId, code: 'rule', deviceId: 'cellar', status: 'firing', message: text, value: 7.2, ...times })
    const link = `http://signalbox.lan:8080/#/alerts/${alert.alertId}`
    t.match(await message(), { title: 'Alert: Too warm', text, link, alerts: [{ event: 'firing', ...alert }] })

    await measure(5.5)
    await pass(30 * MINUTE)
    t.match(await message(), { title: 'Still firing: Too warm', text: /is 5.5 °C, and is not yet back to normal/ })
    t.match((await act(server, alert, 'acknowledge')).body, { status: 'acknowledged', acknowledgedBy: 'admin' })
    await pass(HOUR)
    await measure(4.8)
    t.match(await message(), {
      title: 'Resolved: Too warm',
      text: 'Cellar: temperature is now 4.8 °C, after 100.1 minutes',
    })
    t.match(await server.ok('GET', `/alerts/${alert.alertId}`), { status: 'resolved', resolvedAt: String, count: 1 })
    const topics = (await events.takeMany(3)).map(({ topic }) => topic.split('/')[2])
    t.strictSame(topics, ['firing', 'acknowledged', 'resolved'])
    t.match(await server.ok('GET', '/audit?action=alert'), [{ action: 'alert.acknowledge', target: alert.alertId }])
    await isQuiet('nothing else was sent')
  },
)

t.test('an outage is told once, and neither a restart nor a new connection is one', async (t) => {
  const { server, store, addRule, pass, list, message, isQuiet } = await startAlerts(t)
  await addRule({ name: 'Offline', when: { offline: true }, for: 300, group: 'cold' })
  const connect = () => server.connect({ as: store, clientId: 'store' })
  await connect()
  await server.restart({ downFor: HOUR })
  await pass(MINUTE)
  await connect()
  const client = await connect()
  await pass(HOUR)
  t.strictSame(await list(), [])

  client.socket.destroy()
  await until(
    () => server.ok('GET', '/devices/store'),
    ({ online }) => !online,
  )
  await server.ok('PATCH', '/devices/store', { name: 'Cold store' })
  await pass(5 * MINUTE)
  t.match(await message(), { text: 'Cold store has been offline since Mon 1 Mar 14:01' })
  await pass(DAY)
  await connect()
  await until(
    () => list('status=resolved'),
    ({ length }) => length === 1,
  )
  t.match(await message(), { text: /^Cold store is online again, after 24.1 hours$/ })
  await isQuiet('nothing else was sent')
})

t.test('a rule with no target covers later devices, for their silence and their battery', async (t) => {
  const { server, addRule, report, pass, list, message } = await startAlerts(t)
  await addRule({ name: 'Silent', when: { silent: true }, for: 3600 })
  const flat = await addRule({ name: 'Flat', when: { field: 'battery', operator: '<', value: 15 } })
  t.equal(flat.warning, 'None of its devices has ever reported "battery"')
  await server.addDevice('probe')
  await report('probe', { battery: '14' })
  t.match(await message(), { text: 'probe: battery is 14, below 15 since Mon 1 Mar 12:00' })
  t.notOk((await server.ok('PATCH', `/alert-rules/${flat.ruleId}`, { name: 'Battery' })).warning)
  await pass(HOUR)
  t.match(await message(), { title: 'Alert: Silent', text: 'probe has sent no reading since Mon 1 Mar 12:00' })
  t.equal((await list('status=firing&deviceId=')).length, 2, 'a device that never sends readings is not silent')
})

t.test('a clock that is set forward after a power cut makes no silence', async (t) => {
  const { server, addRule, report, pass, list, shows } = await startAlerts(t)
  await report('store', { temperature: 4 })
  await addRule({ when: { silent: true }, for: 3600 })
  await report('store', { temperature: 4 })
  await pass(MINUTE)
  await server.clock.jump(3 * HOUR)
  await pass(59 * MINUTE)
  t.strictSame(await list(), [])
  await pass(MINUTE)
  await shows(({ length }) => length === 1)
})

t.test('an open alert goes to the channels that there are now, and waits for the first', async (t) => {
  const { server, addRule, addChannel, report, pass, message } = await startAlerts(t)
  await server.ok('DELETE', '/channels/phone')
  await addRule({ name: 'Early', when: { field: 'battery', operator: '<', value: 15 } })
  await report('store', { battery: 9 })
  await pass(HOUR)
  await addChannel('late', { default: true })
  t.equal((await message('late')).title, 'Alert: Early')

  await addChannel('pager')
  const { ruleId } = await addRule({ channels: ['pager'], repeat: 60 })
  await report('store', { temperature: 7 })
  await message('pager')
  await server.ok('PATCH', `/alert-rules/${ruleId}`, { channels: null })
  await pass(MINUTE)
  t.equal((await message('late')).title, 'Still firing: Too warm')
})

t.test("a device's name mentions nobody, and half an emoji spoils no message", async (t) => {
  const { server, addRule, report, message } = await startAlerts(t)
  await server.addDevice({ id: 'odd', name: '@everyone here' })
  await addRule({ when: { field: 'note', operator: '!=', value: 'fine' } })
  await addRule({ when: { field: 'note', operator: '!=', value: 'fine' }, message: 'x{{ state.long }}' })
  await report('odd', { note: 'a\ud83d', long: '😀'.repeat(500) })
  const { text } = await message()
  t.notMatch(text, '@everyone')
  t.ok(text.includes('note is a\\ud83d') && text.includes('😀…') && text.isWellFormed(), text)
})

t.test('a gateway that takes 200 devices with it makes one message, and so does its return', async (t) => {
  const { server, addRule, pass, shows, message, isQuiet } = await startAlerts(t)
  const availability = [{ topic: 'gateway/state', online: 'up', offline: 'down' }]
  const ids = Array.from({ length: 200 }, (_, n) => `sensor-${String(n).padStart(3, '0')}`)
  await server.ok(
    'POST',
    '/devices/import',
    ids.map((id) => ({ id, dialect: 'custom', availability, groups: ['field'] })),
  )
  const gateway = await server.connect()
  const say = async (word, count) => {
    await gateway.publish('gateway/state', word)
    await until(
      () => server.ok('GET', '/overview'),
      ({ devices }) => devices.online === count,
    )
    await server.ok('PATCH', '/devices/store', { name: 'Cold store' })
  }
  await say('up', 200)
  await addRule({ name: 'Offline', when: { offline: true }, for: 60, group: 'field' })
  await say('down', 0)
  await pass(MINUTE)
  await shows(({ length }) => length === 200, 'status=firing')
  const told = await message()
  t.match(told, {
    title: 'Alert: Offline (200)',
    text: /^sensor-\d+ has been offline since .*\nAnd 199 more: sensor-.*, …$/,
  })
  t.strictSame(told.alerts.map(({ deviceId }) => deviceId).sort(), ids)
  await say('up', 200)
  await shows(({ length }) => length === 200, 'status=resolved')
  t.equal((await message()).title, 'Resolved: Offline (200)')
  await isQuiet('nothing else was sent')
})

t.test('devices that fail one after the other are told five at once, and then once a minute', async (t) => {
  const { server, addRule, report, pass, message, hear, attempts } = await startAlerts(t)
  await addRule()
  const fail = async (id) => report((await server.addDevice(id)).id, { temperature: 9 })
  for (let count = 0; count < 5; count++) {
    await fail(`early-${count}`)
    await message()
  }
  for (let count = 0; count < 3; count++) {
    await fail(`late-${count}`)
    await pass(10 * SECOND)
  }
  t.equal((await attempts('phone')).length, 5)
  await pass(20 * SECOND)
  t.equal((await hear()).title, 'Alert: Too warm (3)')
})

t.test('a sensor that flaps is recorded each time, but told only until that is clear', async (t) => {
  const { addRule, report, pass, list, message, isQuiet } = await startAlerts(t)
  await addRule()
  for (let count = 0; count < 3; count++) {
    await report('store', { temperature: 7 })
    t.equal((await message()).title, 'Alert: Too warm')
    await report('store', { temperature: 5 })
    t.equal((await message()).title, 'Resolved: Too warm')
  }
  await report('store', { temperature: 7 })
  t.match((await message()).text, /keeps coming and going/)
  for (let count = 0; count < 20; count++) {
    await report('store', { temperature: 5 }, { temperature: 7 })
    await pass(MINUTE)
  }
  await report('store', { temperature: 5 })
  t.equal((await list('deviceId=store&status=resolved')).length, 24)
  await isQuiet('to the channel it is still firing')
  await pass(10 * MINUTE)
  t.equal((await message()).title, 'Resolved: Too warm')
})

t.test('a silence records but does not send, and what still fires at its end is sent then', async (t) => {
  const { server, addRule, report, pass, list, message, isQuiet } = await startAlerts(t)
  await addRule()
  const silence = (body) => server.request('POST', '/silences', { until: '2027-03-01 13:00', ...body })
  t.match(await silence({ group: 'cold' }), { status: 201, body: { until: '2027-03-01T13:00:00.000Z' } })
  await report('store', { temperature: 7 }, { temperature: 5 }, { temperature: 8 })
  t.match(await list(), [{ status: 'firing' }, { status: 'resolved' }])
  await isQuiet('nothing was sent')
  await pass(HOUR)
  t.match((await message()).alerts, [{ event: 'firing', value: 8 }])
  t.strictSame(await server.ok('GET', '/silences'), [])

  await server.addDevice('other')
  const { body } = await silence({ deviceId: 'other', until: '2028-01-01' })
  await report('other', { temperature: 9 })
  await isQuiet('nor for one device')
  await server.ok('DELETE', `/silences/${body.silenceId}`)
  t.match((await message()).alerts, [{ deviceId: 'other' }])
  for (const [wrong, pattern] of [
    [{ deviceId: 'store' }, /has passed already/],
    [{ deviceId: 'nobody' }, /no device/],
    [{}, /exactly one/],
  ])
    t.match((await silence(wrong)).body.error.message, pattern)
})

t.test('open alerts follow their rule, and go with their device', async (t) => {
  const { server, addRule, report, pass, list, shows, message } = await startAlerts(t)
  const route = `/alert-rules/${(await addRule({ deviceId: 'store' })).ruleId}`
  await report('store', { temperature: 7 })
  await message()
  t.match(await server.ok('PATCH', route, { repeat: 60, group: 'cold' }), { group: 'cold', deviceId: undefined })
  await pass(MINUTE)
  t.equal((await message()).title, 'Still firing: Too warm', 'the same alert is now repeated')
  await server.ok('PATCH', route, { when: { ...WARM, value: 10 }, repeat: null })
  await shows(([{ status }]) => status === 'resolved')
  t.match((await message()).text, /^Its rule was changed or deleted\. It was: Cold store: temperature is 7/)

  await report('store', { temperature: 11 })
  await message()
  t.match((await act(server, (await list())[0], 'resolve')).body, { status: 'resolved', resolvedBy: 'admin' })
  t.match((await message()).text, /^Resolved by admin/)
  await report('store', { temperature: 12 }, { temperature: 2 }, { temperature: 13 })
  t.match(await list('status=open'), { length: 1, 0: { value: 13 } }, 'it fires again only after it was over')
  await message()
  const ended = await server.watch('$signalbox/alerts/resolved')
  await server.ok('DELETE', '/devices/store')
  await server.addDevice('store')
  await ended.take('$signalbox/alerts/resolved')
  t.strictSame(await list(), [], 'a namesake has none')
  t.match((await message()).text, /^The device store was deleted/)
})

t.test("a role sees and acknowledges only its own devices' alerts", async (t) => {
  const { server, addRule, report, list } = await startAlerts(t)
  await server.addDevice('oven')
  const commands = { '*': { allowed: true, deviceGroups: ['cold'] } }
  await server.ok('PATCH', '/workspace/roles/keeper/permissions', { commands })
  const [keeper, viewer] = [await server.addUser('kim', 'keeper'), await server.addUser('val', 'viewer')]
  const wide = await addRule()
  for (const id of ['store', 'oven']) await report(id, { temperature: 7 })
  const [[ofOven], [ofStore]] = [await list('deviceId=oven'), await list('deviceId=store')]
  const as = (user, method, path, body) => server.request(method, path, body, user)
  t.match(await as(keeper, 'GET', '/alerts'), { headers: { 'x-total-count': '1' }, body: [{ deviceId: 'store' }] })
  t.equal((await as(viewer, 'GET', '/alerts')).body.length, 2)
  const refused = [
    act(server, ofOven, 'acknowledge', keeper),
    act(server, ofOven, 'resolve', keeper),
    act(server, ofStore, 'acknowledge', viewer),
    ...[`/alerts/${ofOven.alertId}`, '/alerts?deviceId=oven', '/channels', `/alert-rules/${wide.ruleId}`].map((path) =>
      as(keeper, 'GET', path),
    ),
    ...[{}, { deviceIds: ['store', 'oven'] }, { group: 'hot' }].flatMap((target) =>
      ['', '/preview'].map((path) =>
        as(keeper, 'POST', `/alert-rules${path}`, { name: 'Mine', when: WARM, ...target }),
      ),
    ),
    as(keeper, 'POST', '/silences', { deviceId: 'oven', until: '2028-01-01' }),
    as(keeper, 'POST', '/channels/phone/test'),
  ]
  t.strictSame([...new Set((await Promise.all(refused)).map(({ status }) => status))], [403])
  t.match((await act(server, ofStore, 'acknowledge', keeper)).body, { acknowledgedBy: 'kim' })
  const own = await addRule({ group: 'cold' }, keeper)
  t.match((await as(keeper, 'GET', '/alert-rules')).body, { length: 1, 0: { ruleId: own.ruleId } })
  await until(
    () => list('status=firing'),
    ({ length }) => length === 2,
  )
  const { body: metrics } = await server.request('GET', '/metrics')
  for (const line of ['alerts{status="firing"} 2', 'alerts{status="acknowledged"} 1', 'alerts_total{code="rule"} 3'])
    t.match(metrics, `signalbox_${line}`)
})

t.test("a rule's message is a template, in which what a device sent stays text", async (t) => {
  const { addRule, report, shows, message } = await startAlerts(t)
  await addRule({ message: '{{ device.name }} is at {{ alert.value | round }}.\nIt says {{ state.note }}' })
  await report('store', { temperature: 7.4, note: '@everyone\r\nBcc: x "{{ 1 }}"' })
  t.equal((await message()).text, 'Cold store is at 7.\nIt says @\u200beveryone\\u000d\\u000aBcc: x "{{ 1 }}"')
  await addRule({ name: 'Endless', message: '{% for n in (1..100000000) %}x{% endfor %}' })
  await shows(({ length }) => length === 2)
  t.match(
    (await message()).text,
    /^Cold store: temperature is 7.4.*could not be filled in/,
    'one that fails loses no alarm',
  )
})

t.test('a rule that could not work is refused, with the cause', async (t) => {
  const { server } = await startAlerts(t)
  for (const [rule, pattern] of [
    [{ when: {} }, /"when" is one of/],
    [{ when: { ...WARM, offline: true } }, /"when" is one of/],
    [{ when: { offline: true, field: 'a' } }, /"when" is one of/],
    [{ when: { operator: '>', value: 1 } }, /"when.field" is required/],
    [{ when: { ...WARM, value: '6,5' } }, /must be a number/],
    [{ clearWhen: { ...WARM, operator: '>=', value: 7 } }, /"clearWhen" .* other way/],
    [{ when: { ...WARM, operator: '==' }, clearWhen: { ...WARM, operator: '==' } }, /"clearWhen" .* other way/],
    [{ when: { silent: true } }, /needs "for"/],
    [{ deviceId: 'store', group: 'cold' }, /only one of/],
    [{ deviceIds: ['store', 'stor'] }, /no device .*"stor"/],
    [{ channels: ['fone'] }, /no channel named "fone"/],
    [{ message: '{{ device' }, /cannot be read/],
    [{ message: '{% include "/etc/passwd" %}' }, /cannot be read/],
    [{ repeat: 0 }, /"repeat" must be >= 1/],
    [{ name: ' ' }, /"name" must be/],
  ]) {
    const { body } = await server.request('POST', '/alert-rules', { name: 'Rule', when: WARM, ...rule })
    t.match(body.error?.message, pattern)
  }
  const typed = { name: ' Rule ', deviceId: ' store', when: { ...WARM, value: '6' }, for: '60', channels: ['phone '] }
  t.match(await server.ok('POST', '/alert-rules', typed), {
    name: 'Rule',
    deviceId: 'store',
    for: 60,
    channels: ['phone'],
  })
  t.match((await server.request('DELETE', '/channels/phone')).body.error, { code: 'conflict', message: /"Rule"/ })
  const lone = await startTestServer(t)
  const { warning } = await lone.ok('POST', '/alert-rules', { name: 'Rule', when: { offline: true } })
  t.match(warning, /Nobody is told/)
})

t.test('a preview counts what the rule itself has fired', async (t) => {
  const { server, addRule, report, pass, list } = await startAlerts(t)
  const rules = [
    { name: 'At once', when: WARM },
    { name: 'Lasting', when: WARM, for: 600 },
    { name: 'Damped', when: WARM, clearWhen: COLD_AGAIN },
    { name: 'Silent', when: { silent: true }, for: 900 },
    { name: 'Open', when: { field: 'door', operator: '==', value: 'ON' } },
  ]
  for (const rule of rules) await addRule(rule)
  const course = { 4: 5, 7: 5, 5.5: 5, 8: 20, 3: 5, 9: 2, 2: 5 }
  for (const temperature of [4, 7, 5.5, 8, 3, 9, 2]) {
    await report('store', { temperature, door: temperature > 7 ? 'ON' : 'OFF' })
    await pass(course[temperature] * MINUTE)
  }
  const fired = await list()
  const previews = await Promise.all(rules.map((rule) => server.ok('POST', '/alert-rules/preview', rule)))
  const counts = rules.map(({ name }) => fired.filter(({ title }) => title === name).length)
  t.strictSame([counts, previews.map(({ count }) => count)], [[3, 1, 2, 1, 2], counts])
  const ofText = { name: 'Text', when: { field: 'mode', operator: '==', value: 'eco' } }
  t.match(await server.ok('POST', '/alert-rules/preview', ofText), {
    count: null,
    reason: /no text/,
    warning: /"mode"/,
  })
})
