import { createPublicKey, verify } from 'node:crypto'
import t from 'tap'
import { refused, startGoverned } from './support.js'

const bench = await startGoverned(t)
const { server } = bench
const pem = await server.ok('GET', '/signing-key.pem')

/** RFC 8785, written here so that the server's library is not its own judge. */
function canonical(value) {
  if (value === null || typeof value !== 'object') return JSON.stringify(value)
  if (Array.isArray(value)) return `[${value.map(canonical)}]`
  const keys = Object.keys(value).sort()
  return `{${keys.map((key) => `${JSON.stringify(key)}:${canonical(value[key])}`)}}`
}

function isGenuine({ topic, json: { signature, ...rest } }) {
  return verify(null, Buffer.from(`${topic}\n${canonical(rest)}`), pem, Buffer.from(signature, 'base64'))
}

/** Keys whose order differs by code unit, code point and number, and values that can be written in several ways. */
const AWKWARD = String.raw`{"z":[1.0,1e21,1E-7,-0,null],"10":"é\n\u001f/","9":{"\ufb33":1,"😀":2},"toJSON":1,"__proto__":{"b":1,"a":2}}`

for (const [dialect, payloadIn] of [
  ['deiot', (json) => json],
  ['cococo', (json) => json.parameters],
  ['neo', (json) => json.options],
]) {
  t.test(`a ${dialect} command is signed, with its topic, device and content`, async (t) => {
    const [device, client] = await bench.online({ dialect, signCommands: true })
    const { commandId } = await bench.send(device, 'lamp.set', AWKWARD)
    const { topic, json } = await client.take()
    t.match(json, { commandId, deviceId: device.id, issuedAt: bench.timeIn(0), nonce: /^.{16,}$/ })
    t.equal(payloadIn(json)[10], 'é\n\u001f/')
    t.ok(isGenuine({ topic, json }))
    t.notOk(isGenuine({ topic: `${topic}x`, json }))
    for (const key of ['commandId', 'deviceId', 'issuedAt', 'nonce', 'extra'])
      t.notOk(isGenuine({ topic, json: { ...json, [key]: 'x' } }), key)
  })
}

t.test('each send has its own nonce and time, also a late one and a retry', async (t) => {
  const device = await bench.add({ signCommands: true })
  await bench.send(device, 'a', { options: { retryCount: 1 } })
  await bench.pass(600)
  const client = await bench.listen(device)
  const first = await client.take()
  await bench.pass(30)
  const second = await client.take()
  t.strictSame([first.json.issuedAt, second.json.issuedAt], [bench.timeIn(-30), bench.timeIn(0)])
  t.equal(first.json.commandId, second.json.commandId)
  t.not(first.json.nonce, second.json.nonce)
  t.ok(isGenuine(first) && isGenuine(second))
})

t.test('scheduled commands, publishes and neo operations are signed, and a raw publish is not', async (t) => {
  const [device, client] = await bench.online({ dialect: 'neo', signCommands: true })
  const [topic, operation] = [`cmd/neo/${device.id}/req`, { module: 'print', options: { data: 'hi' } }]
  const user = await server.connect()
  await bench.schedule(server, { command: { deviceId: device.id, type: 'print', payload: operation.options } })
  await bench.schedule(server, { publish: { topic, payload: operation } })
  await user.publish('cmd/neo/schedule/req', { publishTopic: topic, executeAt: bench.timeIn(5), operation })
  await bench.pass(5)
  const messages = await client.takeMany(3)
  for (const message of messages) {
    t.hasStrict(message.json, { ...operation, deviceId: device.id, issuedAt: bench.timeIn(0) })
    t.ok(isGenuine(message))
  }
  t.equal(new Set(messages.map(({ json }) => json.nonce)).size, 3)
  await user.publish(topic, operation)
  t.strictSame((await client.take()).json, operation)
})

t.test('what cannot be signed is refused, when it is sent and when it is scheduled', async (t) => {
  const { id } = await bench.add({ signCommands: true })
  const invalid = refused(400, 'invalid_payload')
  const schedule = (payload) => {
    const publish = { topic: `default/devices/${id}/commands/a`, payload }
    return server.request('POST', '/schedules', { schedule: { time: bench.timeIn(5) }, publish })
  }
  for (const payload of [{ nonce: 1 }, { issuedAt: 1 }, { deviceId: 1 }, { signature: 1 }, { a: '\ud800' }]) {
    t.match(await server.request('POST', `/devices/${id}/commands/a`, payload), invalid, JSON.stringify(payload))
    t.match(await schedule(payload), invalid)
  }
  t.match(await schedule('text'), invalid)
  t.equal((await server.request('POST', '/devices', { id: 'b', dialect: 'biot', signCommands: true })).status, 400)
})

t.test('the key is Ed25519 and outlasts a restart, and other devices get no signature', async (t) => {
  await server.restart()
  t.equal(await server.ok('GET', '/signing-key.pem'), pem)
  t.equal(createPublicKey(pem).asymmetricKeyType, 'ed25519')
  t.notMatch(pem, 'PRIVATE')
  const [device, client] = await bench.online()
  const { commandId } = await bench.send(device, 'a', { nonce: 1 })
  t.strictSame((await client.take()).json, { nonce: 1, commandId })
})
