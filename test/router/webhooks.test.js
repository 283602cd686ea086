import { Webhook } from 'standardwebhooks'
import t from 'tap'
import { HOUR, SECOND } from '../../dist/common/clock.js'
import { addressFault, checkedLookup } from '../../dist/router/webhooks/addresses.js'
import { readWebhook } from '../../dist/router/webhooks/webhook.js'
import { startPair } from '../cluster/support.js'
import { freePort } from '../support/ports.js'
import { startReceiver } from '../support/receiver.js'
import { redisMissing } from '../support/redis.js'
import { startTestServer } from '../support/server.js'
import { until } from './commands/bench.js'

const receiver = await startReceiver(t)
const pathOf = ({ reactionId, scheduleId }) => (reactionId ? `/reactions/${reactionId}` : `/schedules/${scheduleId}`)

function hook(server, topic, more = {}, options = undefined) {
  const webhook = { url: `${receiver.url}/${topic}`, ...more }
  return server.ok('POST', '/reactions', { name: topic, when: { topic }, webhook }, options)
}

function attempts(server, owner, count) {
  const read = () => server.ok('GET', `${pathOf(owner)}/deliveries?limit=1000`)
  return until(read, ({ length }) => length >= count)
}

// The library refuses a timestamp that is far from the real time.
const server = await startTestServer(t, { now: Date.now(), settings: { maxQueuedMessages: 20 } })
const { clock } = server

t.test('a reaction posts its message, signed so that the library of Standard Webhooks accepts it', async (t) => {
  const reaction = await hook(server, 'door', { headers: { 'X-Key': ' key-1 ' } })
  const library = new Webhook(reaction.webhook.secret)
  const client = await server.connect({ as: await server.addDevice({ id: 'door', topics: { publish: ['door'] } }) })
  const head = { topic: 'door', deviceId: 'door', firedAt: new Date(clock.now()).toISOString() }
  const cases = [
    ['\ufeff{"open": "é"}', { payload: { open: 'é' } }],
    ['ajar', { payload: 'ajar' }],
    [Buffer.from([255]), { payload: '/w==', encoding: 'base64' }],
  ]
  for (const [payload, expected] of cases) {
    await client.publish('door', payload)
    const { body, headers, answer } = await receiver.take('/door')
    answer()
    t.strictSame([library.verify(body, headers), headers['x-key']], [{ ...head, ...expected }, 'key-1'])
    t.throws(() => library.verify(`${body} `, headers))
  }
  t.hasStrict((await attempts(server, reaction, 3))[0], { attempt: 1, outcome: 'delivered', status: 204, error: null })

  await server.ok('PATCH', pathOf(reaction), { webhook: { url: `${receiver.url}/hidden-path` } })
  await client.publish('door', '12345678901234567890')
  const moved = await receiver.take('/hidden-path')
  moved.answer()
  t.match([moved.body, moved.headers['x-key']], ['"payload":12345678901234567890}', 'key-1'])
  t.ok(library.verify(moved.body, moved.headers), 'an edit keeps the secret')

  const operator = { token: (await server.addUser('olga', 'operator')).token }
  const shown = JSON.stringify([await server.ok('GET', '/reactions'), await server.ok('GET', '/audit')])
  t.notOk(shown.includes(reaction.webhook.secret) || shown.includes('key-1'))
  t.equal((await server.ok('GET', pathOf(reaction), undefined, operator)).webhook.url, receiver.url)
  await t.rejects(hook(server, 'theirs', {}, operator), /403/)
  for (const [method, body] of [['PATCH', { when: { topic: '#' } }], ['PATCH', { status: 'paused' }], ['DELETE']])
    t.equal((await server.request(method, pathOf(reaction), body, operator)).status, 403)
})

t.test('a schedule posts when it is due, with a secret and a login of its own', async (t) => {
  const dueAt = new Date(Math.ceil(clock.now() / SECOND + 2) * SECOND).toISOString()
  const webhook = { url: `${receiver.url.replace('//', '//me:p%40ss@')}/nightly`, secret: 'a raw secret' }
  const schedule = await server.ok('POST', '/schedules', { schedule: { time: dueAt }, webhook })
  t.strictSame(schedule.webhook, { url: `${receiver.url}/nightly`, hasHeaders: true })
  await clock.advanceTo(dueAt)
  const { body, headers, answer } = await receiver.take('/nightly')
  answer(200)
  const { scheduleId } = schedule
  t.strictSame(new Webhook(webhook.secret, { format: 'raw' }).verify(body, headers), { scheduleId, dueAt })
  t.equal(headers.authorization, `Basic ${btoa('me:p@ss')}`)
  const webhookId = headers['webhook-id']
  t.hasStrict(await attempts(server, schedule, 1), [{ webhookId, outcome: 'delivered' }])
  t.hasStrict(await server.ok('GET', `${pathOf(schedule)}/runs`), [{ outcome: 'ran', webhookId }])
})

t.test('a call that fails, is redirected, hangs or meets a restart is made again under one id', async (t) => {
  const reaction = await hook(server, 'flaky')
  await (await server.connect()).publish('flaky', '1')
  const ids = new Set()
  const take = async () => {
    const call = await receiver.take('/flaky')
    ids.add(call.headers['webhook-id'])
    return call
  }
  const troubles = [
    ({ answer }) => answer(500),
    ({ answer }) => answer(307, { location: `${receiver.url}/elsewhere` }),
    () => clock.advance(15 * SECOND),
    ({ answer }) => answer(429, { 'retry-after': '600' }),
  ]
  const waits = []
  for (const [index, trouble] of troubles.entries()) {
    await trouble(await take())
    const [{ nextAttemptAt }] = await attempts(server, reaction, index + 1)
    waits.push((Date.parse(nextAttemptAt) - clock.now()) / SECOND)
    await clock.advanceTo(nextAttemptAt)
  }
  await take()
  await server.restart({ downFor: 10 * SECOND })
  ;(await take()).answer()
  t.match((await attempts(server, reaction, 5)).reverse(), [
    { attempt: 1, outcome: 'retrying', status: 500 },
    { status: 307, error: /not followed/ },
    { status: null, error: /No answer within 15/ },
    { status: 429 },
    { attempt: 5, outcome: 'delivered' },
  ])
  t.strictSame([waits, ids.size, receiver.calls], [[5, 10, 20, 600], 1, []])
})

t.test('a receiver that hangs holds up nothing else, and what waits for it is bounded', async (t) => {
  const [slow] = [await hook(server, 'slow'), await hook(server, 'quick')]
  const client = await server.connect()
  for (let n = 0; n < 21; n++) await client.publish('slow', { n })
  const hanging = []
  while (hanging.length < 8) hanging.push(await receiver.take('/slow'))
  await client.publish('quick', '1')
  ;(await receiver.take('/quick')).answer()
  t.strictSame(receiver.calls, [])
  t.match(await server.ok('GET', pathOf(slow)), { fireCount: 20, lastFailure: { message: /MAX_QUEUED_MESSAGES/ } })
  const seen = new Set()
  while (seen.size < 20) {
    const { body, answer } = hanging.pop() ?? (await receiver.take('/slow'))
    seen.add(JSON.parse(body).payload.n)
    answer()
  }
  t.equal((await attempts(server, slow, 20)).length, 20)
})

/** Publishes `count` messages, and takes the calls that go out at once. */
async function burst(topic, count) {
  const client = await server.connect()
  for (let n = 0; n < count; n++) await client.publish(topic, { n })
  return Promise.all(Array.from({ length: Math.min(count, 8) }, () => receiver.take(`/${topic}`)))
}

/** A call to another URL gets through, so whatever else was due has been started too. */
async function callsMeanwhile() {
  ;(await burst('witness', 1))[0].answer()
  return receiver.calls.splice(0).length
}
const witness = await hook(server, 'witness')
const troubleOf = async (owner) => (await server.ok('GET', pathOf(owner))).trouble

for (const [form, write] of Object.entries({ seconds: () => '120', date: (at) => new Date(at).toUTCString() }))
  t.test(`Retry-After as ${form} pauses the whole receiver, through a restart`, async (t) => {
    await clock.advance(SECOND - (clock.now() % SECOND))
    const end = clock.now() + 120 * SECOND
    const reaction = await hook(server, form)
    const other = await hook(server, `${form}-too`, { url: reaction.webhook.url })
    const [refused, ...taken] = await burst(form, 15)
    refused.answer(429, { 'retry-after': write(end) })
    await attempts(server, reaction, 1)
    for (const { answer } of taken) answer()
    await attempts(server, reaction, 8)
    await (await server.connect()).publish(`${form}-too`, '1')
    await server.restart({ downFor: 60 * SECOND })
    await clock.advanceTo(new Date(end - 1).toISOString())
    t.equal(await callsMeanwhile(), 0)
    t.match(await troubleOf(other), {
      code: 'webhook_failing',
      message: `429. Calls wait until ${new Date(end).toISOString()}`,
    })

    await clock.advance(1)
    const probe = await receiver.take(`/${form}`)
    t.equal(await callsMeanwhile(), 0, 'one goes first')
    probe.answer()
    for (let n = 0; n < 8; n++) (await receiver.take(`/${form}`)).answer()
    await Promise.all([attempts(server, reaction, 16), attempts(server, other, 1)])
    t.strictSame([await troubleOf(reaction), await troubleOf(other)], [null, null])
  })

t.test('a receiver that is down gets one call at a time, ever more rarely, and then all that waited', async (t) => {
  const reaction = await hook(server, 'down')
  for (const { answer } of await burst('down', 8)) answer(503)
  await attempts(server, reaction, 8)
  const client = await server.connect()
  for (let n = 0; n < 10; n++) await client.publish('down', { n })
  for (const [index, seconds] of [5, 10, 20, 40, 60, 60].entries()) {
    await clock.advance(seconds * SECOND - 1)
    t.equal(await callsMeanwhile(), 0)
    await clock.advance(1)
    ;(await receiver.take('/down')).answer(index < 5 ? 503 : 200)
    await attempts(server, reaction, 9 + index)
  }
  for (let n = 0; n < 17; n++) (await receiver.take('/down')).answer()
  t.equal((await attempts(server, reaction, 31)).filter(({ outcome }) => outcome === 'delivered').length, 18)
})

t.test('410 ends all calls until the webhook is resumed, and admins see the start of an answer', async (t) => {
  const reaction = await hook(server, 'retired', { headers: { authorization: 'Bearer key-410' } })
  ;(await burst('retired', 1))[0].answer(410, {}, `No hook\n for key-410 \x1b[2J${'x'.repeat(5000)}`)
  const [gone] = await attempts(server, reaction, 1)
  t.match(gone, { outcome: 'failed', nextAttemptAt: null, answer: /^No hook for … \\u001b\[2Jx{400,500}…$/ })
  const viewer = { token: (await server.addUser('vera', 'viewer')).token }
  t.equal((await server.ok('GET', `${pathOf(reaction)}/deliveries`, undefined, viewer))[0].answer, null)
  await (await server.connect()).publish('retired', '2')
  t.match((await attempts(server, reaction, 2))[0], { outcome: 'failed', error: /Not sent.*gone/ })
  t.match([await troubleOf(reaction), await callsMeanwhile()], [{ code: 'webhook_gone' }, 0])

  await server.ok('PATCH', pathOf(reaction), { status: 'active' })
  ;(await burst('retired', 1))[0].answer(200, {}, 'ok')
  t.match((await attempts(server, reaction, 3))[0], { outcome: 'delivered', answer: 'ok' })
  t.strictSame([await troubleOf(reaction), await troubleOf(witness)], [null, null])
})

t.test('a receiver that refuses some messages still gets the others at once', async (t) => {
  const reaction = await hook(server, 'picky')
  for (const { answer } of await burst('picky', 5)) answer(422)
  await attempts(server, reaction, 5)
  ;(await burst('picky', 1))[0].answer()
  t.match((await attempts(server, reaction, 6))[0], { outcome: 'delivered' })
  await server.ok('DELETE', pathOf(reaction))
})

t.test('calls are given up after a day, or with their schedule', async (t) => {
  const webhook = { url: `http://127.0.0.1:${await freePort()}` }
  const reaction = await hook(server, 'gone', webhook)
  const schedule = await server.ok('POST', '/schedules', { schedule: { cron: '0 0 29 2 *' }, webhook })
  await server.ok('POST', `${pathOf(schedule)}/run`)
  await attempts(server, schedule, 1)
  await server.ok('DELETE', pathOf(schedule))
  const start = clock.now()
  await (await server.connect()).publish('gone', '1')
  let [last] = await attempts(server, reaction, 1)
  while (last.nextAttemptAt) {
    await clock.advanceTo(last.nextAttemptAt)
    ;[last] = await attempts(server, reaction, last.attempt + 1)
  }
  t.match(last, { outcome: 'failed', error: /ECONNREFUSED/ })
  t.equal(Math.floor((clock.now() - start) / HOUR), 23)
  t.match(await attempts(server, schedule, 2), [{ outcome: 'failed', error: /removed/ }, { outcome: 'retrying' }])
})

t.test(
  'a failed command is reported once by two nodes, also when the sender stops',
  { skip: redisMissing },
  async (t) => {
    const { a, b, onB, clock } = await startPair(t)
    const webhook = { url: `${receiver.url}/ended` }
    const reaction = await a.ok('POST', '/reactions', { name: 'n', when: { topic: '$signalbox/commands/#' }, webhook })
    const device = await onB.add()
    const { commandId } = await onB.cancel(await onB.send(device, 'open'))
    const first = await receiver.take('/ended')
    t.hasStrict(JSON.parse(first.body), { deviceId: device.id, payload: { commandId, status: 'cancelled' } })
    await a.stop()
    await until(
      () => clock.advance(SECOND),
      () => receiver.calls.length > 0,
    )
    const second = await receiver.take('/ended')
    second.answer()
    t.equal(second.headers['webhook-id'], first.headers['webhook-id'])
    t.hasStrict(await attempts(b, reaction, 1), [{ outcome: 'delivered' }])
  },
)

t.test('link-local addresses are refused, however they are written and whatever name leads to them', async (t) => {
  const hosts = [
    '169.254.7.7',
    '0xa9fe0707',
    '2851997447',
    '169.254.1799',
    '[fe80::1]',
    '[FEBF::1]',
    '[::ffff:169.254.7.7]',
    '[64:ff9b::169.254.7.7]',
    '[fd00:ec2::7]',
  ]
  for (const host of hosts) t.throws(() => readWebhook({ url: `http://${host}/` }), /link-local/, host)
  t.match(addressFault('fe80::1%eth0'), /link-local/)
  for (const address of ['127.0.0.1', '::1', '10.0.0.1', '169.255.0.1', 'fec0::1', 'example.com'])
    t.equal(addressFault(address), undefined, address)
  const resolvesTo = (found) =>
    new Promise((resolve) => checkedLookup((_name, _options, done) => done(null, found))('hook.test', {}, resolve))
  t.match(await resolvesTo('169.254.7.7'), { message: /hook.test is refused/ })
  t.match(await resolvesTo([{ address: '10.0.0.1' }, { address: 'fe80::1' }]), { message: /link-local/ })
  t.equal(await resolvesTo([{ address: '10.0.0.1' }]), null)
})

t.test('a bad webhook is refused by the name of its field', async (t) => {
  const url = 'https://hook.test/'
  const faults = {
    url: [{ url: 'hook.test/a' }, { url: 'file:///a' }],
    headers: [
      { url, headers: { 'Webhook-Id': 'a' } },
      { url, headers: { a: 'b\r\nc: d' } },
    ],
    secret: [
      { url, secret: ' ' },
      { url, secret: 'whsec_*' },
    ],
  }
  for (const [field, inputs] of Object.entries(faults))
    for (const input of inputs) t.throws(() => readWebhook(input), { details: { field: `webhook.${field}` } })
  const current = readWebhook({ url, headers: { key: 'a' } })
  t.strictSame(
    readWebhook({ url: 'https://other.test/' }, current).headers,
    [],
    'headers do not follow to another host',
  )
})
