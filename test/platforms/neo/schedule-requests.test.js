import t from 'tap'
import { eachStore, startTestServer } from '../../support/server.js'

const SCHEDULE = 'cmd/neo/schedule'
const LIST = 'dt/neo/scheduled'
const DELETE = 'cmd/neo/schedule/del'
const REPLIES = [SCHEDULE, LIST, DELETE].map((stem) => `${stem}/res`)
const good = { publishTopic: 'signs/hall', executeAt: '2027-03-01T13:00:00Z', operation: { module: 'print' } }

async function ask(client, stem, body) {
  await client.publish(`${stem}/req`, body)
  return (await client.take(`${stem}/res`)).json
}

eachStore(t, 'operations are scheduled, listed soonest first, deleted and run', async (t, start) => {
  const server = await start()
  const app = await server.watch([...REPLIES, 'signs/#'])
  const late = await ask(app, SCHEDULE, { ...good, unknownField: 1 })
  const soon = await ask(app, SCHEDULE, { ...good, executeAt: '2027-03-01 12:30' })
  t.match(soon, { success: true, executeAt: '2027-03-01T12:30:00.000Z' })
  await server.ok('POST', '/schedules', {
    schedule: { time: '2027-04-01' },
    publish: { topic: 'signs/x', payload: 'text' },
  })
  for (const body of ['', 'null', {}]) {
    t.strictSame((await ask(app, LIST, body)).scheduledOperations, [
      { ...good, scheduleID: soon.scheduleID, executeAt: soon.executeAt },
      { ...good, scheduleID: late.scheduleID, executeAt: late.executeAt },
    ])
  }
  t.strictSame(await ask(app, DELETE, { scheduleID: soon.scheduleID }), { success: true, scheduleID: soon.scheduleID })
  t.match(await server.ok('GET', `/schedules/${soon.scheduleID}`), { status: 'cancelled', nextRunAt: null })

  await server.clock.advanceTo('2027-03-01T12:59:59.999Z')
  await app.sync()
  t.strictSame(app.received, [], 'nothing runs early, and the deleted one not at all')
  await server.clock.advance(1)
  t.match(await app.take('signs/hall'), { qos: 1, retain: false, text: '{"module":"print"}' })
  t.strictSame(await ask(app, LIST, ''), { scheduledOperations: [] })
  t.match(await ask(app, DELETE, { scheduleID: late.scheduleID }), {
    success: false,
    error: { code: 'schedule_ended' },
  })
})

t.test('a time in the past runs at once, with the bytes of the operation as they were written', async (t) => {
  const app = await (await startTestServer(t)).watch('signs/#')
  const operation = '{ "module": "m", "2": 1.0, "1": 12345678901234567890, "s": "\\"}," }'
  await app.publish(
    `${SCHEDULE}/req`,
    `{"operation": ${operation}, "publishTopic":"signs/a","executeAt":"2023-05-15T14:49:00Z"}`,
  )
  t.equal((await app.take()).text, operation)
})

t.test('each bad request is answered with its cause', async (t) => {
  const server = await startTestServer(t)
  const app = await server.watch(REPLIES)
  const cases = [
    [SCHEDULE, '{"a"', 'invalid_json', /Not valid JSON/],
    [SCHEDULE, '[]', 'invalid_request', /must be of type object/],
    [SCHEDULE, { ...good, publishTopic: undefined }, 'invalid_request', /"publishTopic" is required/],
    [SCHEDULE, { ...good, operation: {} }, 'invalid_request', /"operation.module" is required/],
    [SCHEDULE, { ...good, executeAt: '05/06/2027' }, 'invalid_time', /ambiguous/],
    [SCHEDULE, { ...good, publishTopic: 'a/#' }, 'invalid_topic', /wildcard/],
    [SCHEDULE, { ...good, publishTopic: '$aws/events/presence/connected/x' }, 'forbidden', /may not publish/],
    [SCHEDULE, { ...good, responseTopic: '$aws/things/x/shadow/update' }, 'invalid_topic', /responseTopic/],
    [LIST, { responseTopic: 'cmd/neo/hubble/req' }, 'invalid_topic', /command topic/],
    [DELETE, {}, 'invalid_request', /"scheduleID" is required/],
    [DELETE, { scheduleID: '../x' }, 'unknown_schedule', /no schedule/],
  ]
  for (const [stem, body, code, message] of cases)
    t.match(await ask(app, stem, body), { success: false, error: { code, message } })
  t.strictSame(await server.ok('GET', '/schedules'), [])
})

t.test('a device schedules, sees and deletes only within its own topics', async (t) => {
  const server = await startTestServer(t)
  const topics = { publish: [...[SCHEDULE, LIST, DELETE].map((stem) => `${stem}/req`), 'own/#'], subscribe: REPLIES }
  const device = await server.watch(REPLIES, { as: await server.addDevice({ id: 'pi', dialect: 'neo', topics }) })
  const foreign = await server.ok('POST', '/schedules', {
    schedule: { time: good.executeAt },
    publish: { topic: 'signs/hall', payload: good.operation },
  })
  t.match(await ask(device, SCHEDULE, good), { error: { code: 'forbidden' } })
  t.match(await ask(device, LIST, { responseTopic: 'elsewhere' }), { error: { code: 'forbidden' } })
  t.match(await ask(device, DELETE, { scheduleID: foreign.scheduleId }), { success: false })
  const { scheduleID } = await ask(device, SCHEDULE, { ...good, publishTopic: 'own/x' })
  t.strictSame(
    (await ask(device, LIST, '')).scheduledOperations.map((each) => each.scheduleID),
    [scheduleID],
  )

  await server.ok('PATCH', '/devices/pi', { topics: { publish: [] } })
  await server.clock.advanceTo(good.executeAt)
  t.match(await server.ok('GET', `/schedules/${scheduleID}/runs`), [
    { outcome: 'failed', failure: { code: 'forbidden' } },
  ])
})
