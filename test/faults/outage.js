import { setTimeout as sleep } from 'node:timers/promises'

const SHADOW = '$aws/things/pump/shadow/update'
const SCHEDULE = { publishTopic: 'later', executeAt: '2099-01-01T00:00:00Z', operation: { module: 'lamp' } }
const SESSION = { clientId: 'sleeper', clean: false }

/** Asks /health until it gives that status, as a monitor would. */
export async function untilHealthIs(server, status) {
  for (;;) {
    const reply = await server.request('GET', '/health')
    if (reply.status === status) return reply.body
    await sleep(25)
  }
}

export const recoveriesOf = ({ log }) => log.lines.filter(({ msg }) => /can be written again/.test(msg)).length

const LARGE = '59'.padEnd(5000)
const LEVELS = { 'level/large': LARGE, 'level/small': '59' }

async function levelsOn(server) {
  const late = await server.watch('level/#')
  const messages = await late.takeMany(2)
  await late.sync()
  return Object.fromEntries([...messages, ...late.received].map(({ topic, text }) => [topic, text]))
}

async function retainAtQos0(t, sensor, listener) {
  const sent = [['level/cleared', 'during']]
  for (let count = 0; count < 60; count++)
    sent.push(['level/small', `${count}`], ['level/large', `${count}`.padEnd(5000)])
  sent.push(['level/cleared', ''])
  for (const message of sent) sensor.fire(...message, { qos: 0, retain: true })
  const heard = await listener.takeMany(sent.length)
  t.same(
    heard.map(({ topic, text }) => [topic, text]),
    sent,
    'retained messages at QoS 0 reach live subscribers',
  )
}

/** What must hold through an outage of any kind, which `begin` causes and `end` mends. */
export async function outlastsOutage(t, server, { begin, end, cause }) {
  await (await server.watch('queued/#', SESSION)).end()
  const bystander = await server.watch(['live', 'level/#', `${SHADOW}/accepted`, 'cmd/neo/schedule/res'])
  await bystander.publish('queued/a', 'before', { qos: 2, retain: true })
  const attempts = [
    ['queued/a', 'during', { qos: 1 }],
    ['queued/a', 'during', { qos: 2 }],
    ['kept', 'during', { retain: true }],
    [SHADOW, { state: { reported: { during: true } } }],
    ['cmd/neo/schedule/req', SCHEDULE],
  ]
  const senders = await Promise.all(attempts.map(() => server.connect()))
  const sensor = await server.connect()
  await sensor.publish('level/cleared', 'before', { retain: true })
  await bystander.take()

  await begin()
  // Before the server can know of the outage, and again once it does.
  for (const [index, sender] of senders.entries()) sender.fire(...attempts[index])
  await Promise.all(senders.map((sender) => sender.closed))
  t.strictSame(
    senders.flatMap(({ packets }) => packets),
    [],
    'whatever needs storing is not acknowledged',
  )
  const { error } = await untilHealthIs(server, 503)
  t.match(error, { code: 'store_unavailable', message: cause })
  t.match(await server.request('POST', '/devices', { id: 'pump' }), {
    status: 503,
    body: { error: { message: cause } },
  })
  t.equal((await server.request('POST', '/things/pump/shadow', { state: { desired: { a: 1 } } })).status, 503)
  t.equal((await server.tryConnect(SESSION)).connack.returnCode, 3)
  await (await server.connect()).publish('live', 'still flows')
  t.equal((await bystander.take()).text, 'still flows')

  await retainAtQos0(t, sensor, bystander)

  await end()
  await untilHealthIs(server, 200)
  await server.log.seen(/can be written again/)
  t.equal((await server.request('POST', '/devices', { id: 'pump' })).status, 201)
  await bystander.publish('queued/a', 'after')
  const sleeper = await server.connect(SESSION)
  t.equal((await sleeper.take()).text, 'before')
  // A write that was reported as failed may have been stored all the same.
  let next
  do next = (await sleeper.take()).text
  while (next === 'during')
  t.equal(next, 'after')
  t.equal((await (await server.watch('queued/a')).take()).text, 'before')
  await sleeper.end()
  t.same(await levelsOn(server), LEVELS, 'the latest retained values have been stored')
}
