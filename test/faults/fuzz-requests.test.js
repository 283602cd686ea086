import t from 'tap'
import { SECOND } from '../../dist/common/clock.js'
import { startTestServer } from '../support/server.js'
import { seededRandom } from './random.js'

const SEED = Number(process.env.SEED ?? 1)
const ROUNDS = Number(process.env.ROUNDS ?? 250)
const random = seededRandom(SEED)

// As JSON text, since much of this does not survive JSON.stringify.
const ODD_KEYS = ['', '__proto__', 'constructor', 'toString', 'toJSON', 'state', 'desired', '\\u0000', '\\ud800']
const ODD_VALUES = [
  ...['null', 'true', '0', '-0', '-1', '0.5', '1e999', '8.64e15', '1e300', '9007199254740993', '[]', '{}', '[null]'],
  ...['', '#', 'a/+', '$SYS/x', '\\u0000', '\\ud800', '🚦', '0000-00-00', '2027-02-30 25:61'].map(
    (text) => `"${text}"`,
  ),
  ...['"9999-12-31T23:59:59-23:59"', '"0001-01-01T00:00:00"', '"+275760-09-13T00:00:00Z"', '{"toString":1}'],
  ...[`"${'x'.repeat(70_000)}"`, `"${'/'.repeat(5000)}"`, '['.repeat(20_000) + ']'.repeat(20_000)],
]

function garble(value) {
  if (random.below(9) === 0) return random.pick(ODD_VALUES)
  if (typeof value !== 'object') return JSON.stringify(value)
  const members = Object.entries(value).map(([key, member]) => `"${key}":${garble(member)}`)
  if (random.below(4) === 0) members.push(`"${random.pick(ODD_KEYS)}":${random.pick(ODD_VALUES)}`)
  return `{${members.filter(() => random.below(15) > 0)}}`
}

function payloadLike(sample) {
  const bytes = Buffer.from(garble(sample))
  const damage = random.below(16)
  if (damage === 0) return bytes.subarray(0, random.below(bytes.length))
  if (damage === 1) return random.bytes(random.below(20))
  if (damage === 2) return Buffer.concat([Buffer.from([0xff, 0xfe]), Buffer.from(bytes.toString(), 'utf16le')])
  if (damage === 3) bytes[random.below(bytes.length)] = random.below(256)
  return bytes
}

const server = await startTestServer(t)
const client = await server.watch(['#', '$aws/things/#'], { qos: 0 })
const update = { state: { desired: { a: { b: 1 }, c: 'on' }, reported: { a: { b: 2 } } }, clientToken: 'token' }

/** Sends a garbled request, and returns what the server published because of it. */
async function repliesTo(topic, sample) {
  await client.publish(topic, payloadLike(sample), { qos: 1 + random.below(2) })
  return client.received.splice(0).filter((message) => message.topic !== topic)
}

t.test('each shadow request over MQTT is either accepted or rejected as a fault of the request', async (t) => {
  const outcomes = new Set()
  for (let round = 0; round < 2 * ROUNDS; round++) {
    const operation = random.pick(['update', 'update', 'update', 'get', 'delete'])
    const topic = `$aws/things/pump/shadow/${random.pick(['', 'name/fan/'])}${operation}`
    const replies = await repliesTo(topic, round % 5 === 0 ? { ...update, version: 1 } : update)
    const answers = replies.filter((reply) => /(accepted|rejected)$/.test(reply.topic))
    outcomes.add(answers.map(({ json }) => (json.code ? `${Math.floor(json.code / 100)}xx` : 'accepted')).join())
  }
  t.strictSame([...outcomes].sort(), ['4xx', 'accepted'])
})

t.test('each shadow update over HTTP gets 200 or 4xx', async (t) => {
  const classes = new Set()
  for (let round = 0; round < ROUNDS; round++) {
    classes.add(Math.floor((await server.request('POST', '/things/web/shadow', payloadLike(update))).status / 100))
  }
  t.strictSame([...classes].sort(), [2, 4])
  await client.sync()
  client.received.length = 0
})

t.test("each of neo's schedule requests gets one answer", async (t) => {
  const outcomes = new Set()
  const operation = { module: 'lamp', friendlyName: 'Lamp', options: { on: true } }
  let scheduleID = 'none'
  for (let round = 0; round < ROUNDS; round++) {
    const samples = {
      'cmd/neo/schedule/req': { publishTopic: 'later', executeAt: '2027-03-01T13:00:00Z', operation },
      'dt/neo/scheduled/req': {},
      'cmd/neo/schedule/del/req': { scheduleID },
    }
    for (const [topic, sample] of Object.entries(samples)) {
      const replies = await repliesTo(topic, { ...sample, responseTopic: 'answers' })
      // A schedule whose time has passed runs at once, and what it publishes is no answer.
      const answers = replies.filter(({ json }) => 'success' in json || 'scheduledOperations' in json)
      outcomes.add(`${topic} ${answers.map(({ json }) => json.success ?? true)}`)
      scheduleID = answers[0]?.json.scheduleID ?? scheduleID
    }
  }
  const topics = ['cmd/neo/schedule/del/req', 'cmd/neo/schedule/req', 'dt/neo/scheduled/req']
  t.strictSame(
    [...outcomes].sort(),
    topics.flatMap((topic) => [`${topic} false`, `${topic} true`]),
  )
  await server.clock.advance(3600 * SECOND)
})

t.test('any telemetry is acknowledged, and leaves its device readable', async (t) => {
  const topics = { deiot: 'default/devices/deiot/telemetry', neo: 'dt/neo/neo/telemetry', cococo: 'd/cococo/s' }
  for (const [id, topic] of Object.entries({ ...topics, biot: 'biot/from-device/status' })) {
    await server.addDevice({ id, dialect: id })
    for (let round = 0; round < ROUNDS / 2; round++) await repliesTo(topic, { watts: 5, place: { room: 'hall' } })
    await client.publish(topic, { last: id })
    t.equal((await server.ok('GET', `/devices/${id}`)).state.last, id)
  }
})

t.test('none of this caused an internal error, polluted a prototype or spoiled the next start', async (t) => {
  await server.restart()
  for (const path of ['/health', '/devices', '/schedules']) t.equal((await server.request('GET', path)).status, 200)
  t.strictSame(Object.keys(Object.prototype), [])
  t.strictSame(
    server.log.lines.filter(({ level, err }) => level === 'error' || err),
    [],
  )
})
