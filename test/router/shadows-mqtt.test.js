import t from 'tap'
import { redisMissing, startRedis } from '../support/redis.js'
import { eachStore, startTestServer } from '../support/server.js'

const secondsOf = (server) => Math.floor(server.clock.now() / 1000)
const nested = (levels) => (levels === 0 ? 1 : { a: nested(levels - 1) })

/** A client for one shadow. `ask` gives the replies to a request by their last level, in the order that they came. */
async function shadowClient(server, path, options) {
  const topic = `$aws/things/${path}`
  const client = await server.connect(options)
  await client.subscribe([`${topic}/+/accepted`, `${topic}/+/rejected`, `${topic}/+/delta`, `${topic}/+/documents`], 1)
  const send = (operation, body) => client.publish(`${topic}/${operation}`, body)
  const ask = async (operation, body) => {
    await send(operation, body)
    const replies = {}
    const last = operation === 'update' ? 'documents' : 'accepted'
    while (!replies[last] && !replies.rejected) {
      const reply = await client.take(`${topic}/${operation}/+`)
      replies[reply.topic.split('/').at(-1)] = reply.json
    }
    return replies
  }
  const stateAfter = async (state) => (await ask('update', { state })).documents.current.state
  return { topic, client, send, ask, stateAfter }
}

eachStore(t, 'shadows over MQTT', async (t, start) => {
  const server = await start()

  await t.test('an update is answered with its delta, then accepted, then both documents', async (t) => {
    const device = await server.addDevice({ id: 'lamp' })
    const { ask } = await shadowClient(server, 'lamp/shadow', { as: device })
    const then = { timestamp: secondsOf(server) }
    const first = await ask('update', { state: { desired: { on: true, rgb: [1, 2] } }, clientToken: 'one' })
    const desired = { on: true, rgb: [1, 2] }
    const stamps = { on: then, rgb: [then, then] }
    const version1 = { state: { desired }, metadata: { desired: stamps }, version: 1 }
    t.same(Object.keys(first), ['delta', 'accepted', 'documents'])
    t.strictSame(first.delta, { state: desired, metadata: stamps, version: 1, ...then, clientToken: 'one' })
    t.strictSame(first.accepted, { ...version1, ...then, clientToken: 'one' })
    t.strictSame(first.documents, { previous: null, current: version1, ...then, clientToken: 'one' })

    await server.clock.advance(5000)
    const now = { timestamp: then.timestamp + 5 }
    const second = await ask('update', { state: { reported: { on: true } } })
    const metadata = { desired: stamps, reported: { on: now } }
    t.strictSame(second.delta, { state: { rgb: [1, 2] }, metadata: { rgb: [then, then] }, version: 2, ...now })
    t.strictSame(second.accepted.state, { reported: { on: true } }, 'accepted holds only what was sent')
    t.strictSame(second.documents.previous, version1)
    t.strictSame((await ask('get', { clientToken: 'two' })).accepted, {
      state: { desired, reported: { on: true }, delta: { rgb: [1, 2] } },
      metadata,
      version: 2,
      ...now,
      clientToken: 'two',
    })

    const third = await ask('update', { state: { reported: { rgb: [1, 2] } } })
    t.same(Object.keys(third), ['accepted', 'documents'], 'no difference, no delta')
  })

  await t.test('null removes a key, a section or everything, and an explicit empty object stays', async (t) => {
    const { ask, stateAfter } = await shadowClient(server, 'nulls/shadow')
    await stateAfter({ desired: { a: 1 }, reported: { a: { b: 1, c: 2 } } })
    t.strictSame(await stateAfter({ desired: { a: null }, reported: { a: { b: null }, e: {}, no: { such: null } } }), {
      reported: { a: { c: 2 }, e: {} },
    })
    t.strictSame(await stateAfter({ desired: { a: 1 }, reported: null }), { desired: { a: 1 } })
    const { accepted, documents } = await ask('update', { state: null })
    t.equal(accepted.state, null)
    t.strictSame(documents.current, { state: {}, metadata: {}, version: 4 })
  })

  await t.test('__proto__ and constructor are keys like any other', async (t) => {
    const { ask } = await shadowClient(server, 'odd/shadow')
    await ask('update', '{"state":{"desired":{"__proto__":{"x":1},"constructor":{}},"reported":{"y":1}}}')
    const { delta } = await ask('update', '{"state":{"desired":{"__proto__":{"z":2}}}}')
    t.equal(JSON.stringify(delta.state), '{"__proto__":{"x":1,"z":2},"constructor":{}}')
    t.equal({}.x, undefined)
  })

  await t.test('a version must be the latest, and versions go on after a delete', async (t) => {
    const { ask } = await shadowClient(server, 'counted/shadow/name/config')
    const state = { reported: { n: 1 } }
    const timestamp = secondsOf(server)
    const missing = { code: 404, message: "No shadow exists with name: 'config'", timestamp }
    t.strictSame(await ask('get'), { rejected: missing })
    t.equal((await ask('update', { state, version: 0 })).accepted.version, 1)
    t.equal((await ask('update', { state, version: 1 })).accepted.version, 2)
    for (const version of [0, 1, 3]) {
      t.strictSame(await ask('update', { state, version, clientToken: 'c' }), {
        rejected: { code: 409, message: 'Version conflict', timestamp, clientToken: 'c' },
      })
    }
    t.strictSame(await ask('delete', { clientToken: 'd' }), { accepted: { version: 2, timestamp, clientToken: 'd' } })
    t.strictSame(await ask('get'), { rejected: missing })
    t.strictSame(await ask('delete'), { rejected: missing })
    const { documents } = await ask('update', { state: { desired: { m: 1 } }, version: 2 })
    t.equal(documents.previous, null)
    t.strictSame([documents.current.version, documents.current.state], [3, { desired: { m: 1 } }])
  })

  await t.test('each named shadow is apart from the classic one, even one named like an operation', async (t) => {
    for (const path of ['many/shadow', 'many/shadow/name/update', 'many/shadow/name/led.set']) {
      const { stateAfter } = await shadowClient(server, path)
      t.strictSame(await stateAfter({ reported: { [path]: 1 } }), { reported: { [path]: 1 } })
    }
  })

  await t.test('each bad request is rejected with its cause and its token, and changes nothing', async (t) => {
    const { ask } = await shadowClient(server, 'bad/shadow')
    const state = { reported: { a: 1 } }
    for (const [body, message] of [
      [{}, /^Missing required node: state$/],
      [{ state: [] }, /^State node must be an object$/],
      [{ state: { desired: 1 } }, /^Desired node must be an object$/],
      [{ state: { reported: [] } }, /^Reported node must be an object$/],
      [{ state: { delta: {} } }, /^State contains an invalid node: "delta"/],
      [{ state: { desired: { a: { b: [1, null] } } } }, /^State contains an invalid node: the array "desired.a.b"/],
      [{ state, version: '1' }, /^Invalid version/],
      [{ state, version: 1.5 }, /^Invalid version/],
      [{ state, version: -1 }, /^Invalid version/],
      [{ state: { desired: nested(9) } }, /^JSON contains too many levels.* 8 \(SIGNALBOX_MAX_SHADOW_DEPTH/],
      [{ state, extra: nested(40) }, /^JSON contains too many levels.*SIGNALBOX_MAX_JSON_DEPTH/],
    ]) {
      const { rejected } = await ask('update', { ...body, clientToken: 'mine' })
      t.match(rejected, { code: 400, message, clientToken: 'mine' })
    }
    for (const [body, code, message] of [
      ['', 400, /^Invalid JSON/],
      ['{"state":', 400, /^Invalid JSON/],
      ['[]', 400, /^Invalid JSON/],
      ['{"state":{"reported":{"a":1e999}}}', 400, /^Invalid JSON: A number is too large/],
      ['['.repeat(50_000) + ']'.repeat(50_000), 400, /^JSON contains too many levels/],
      [{ state, clientToken: 7 }, 400, /^Invalid clientToken/],
      [{ state, clientToken: 'é'.repeat(33) }, 400, /^Invalid clientToken/],
      [Buffer.from('{"state":{"reported":{"é":1}}}', 'latin1'), 415, /UTF-8/],
    ]) {
      const { rejected } = await ask('update', body)
      t.match(rejected, { code, message })
      t.notOk('clientToken' in rejected)
    }
    t.equal((await ask('get')).rejected.code, 404)
    const { accepted } = await ask('update', { state: { desired: nested(8) }, clientToken: 'x'.repeat(64) })
    t.equal(accepted.version, 1, 'what is just within the limits passes')
  })

  await t.test('a name that AWS would not take is rejected', async (t) => {
    for (const [path, message] of [
      ['two words/shadow', /^Invalid thing name/],
      [`${'t'.repeat(129)}/shadow`, /^Invalid thing name/],
      [`lamp/shadow/name/${'n'.repeat(65)}`, /^Invalid shadow name/],
    ]) {
      const { ask } = await shadowClient(server, path)
      t.match(await ask('update', { state: {}, clientToken: 'c' }), {
        rejected: { code: 400, message, clientToken: 'c' },
      })
    }
  })

  await t.test("firmware's habits are understood: a trailing NUL, a byte-order mark, any text in a get", async (t) => {
    const { ask } = await shadowClient(server, 'habits/shadow')
    t.equal((await ask('update', '\ufeff{"state":{"reported":{"a":1}}}\0')).accepted.version, 1)
    t.equal((await ask('get', '{"clientToken":"c"}\0')).accepted.clientToken, 'c')
    for (const empty of [' ', 'null', 'get']) t.equal((await ask('get', empty)).accepted.version, 1)
  })

  await t.test('a burst of requests, good and bad, is answered in order and loses nothing', async (t) => {
    const { topic, client, send, ask } = await shadowClient(server, 'burst/shadow')
    const numbers = Array.from({ length: 150 }, (_, n) => n)
    const stateFor = (n) => (n % 3 === 2 ? 'bad' : { reported: { [n]: n } })
    await Promise.all(numbers.map((n) => send('update', { state: stateFor(n), clientToken: `${n}` })))
    const answers = []
    while (answers.length < numbers.length) {
      const { json } = await client.take(`${topic}/update/+`)
      if (!json.current) answers.push([Number(json.clientToken), json.version ?? json.code])
    }
    t.strictSame(
      answers,
      numbers.map((n) => [n, n % 3 === 2 ? 400 : n + 1 - Math.floor(n / 3)]),
    )
    t.equal(Object.keys((await ask('get')).accepted.state.reported).length, 100)
  })

  await t.test('a request at QoS 2 that is sent twice is applied once', async (t) => {
    const { topic, client, ask } = await shadowClient(server, 'once/shadow')
    client.autoAck = false
    for (const dup of [false, true]) {
      client.fire(`${topic}/update`, { state: {} }, { qos: 2, messageId: 900, dup })
      await client.next('pubrec', 900)
    }
    t.equal((await ask('get')).accepted.version, 1)
  })

  await t.test("a device's state is what its classic shadow reports", async (t) => {
    const as = await server.addDevice({ id: 'sensor' })
    await (await shadowClient(server, 'sensor/shadow', { as })).stateAfter({ reported: { a: 1 }, desired: { b: 2 } })
    await (await shadowClient(server, 'sensor/shadow/name/other', { as })).stateAfter({ reported: { c: 3 } })
    t.strictSame((await server.ok('GET', '/devices/sensor')).state, { a: 1 })
  })

  await t.test("a device cannot change another's shadow", async (t) => {
    const intruder = await server.connect({ as: await server.addDevice({ id: 'intruder' }) })
    await intruder.publish('$aws/things/victim/shadow/update', '{"state":{"desired":{"a":1}}}', { qos: 1 })
    t.equal((await server.request('GET', '/things/victim/shadow')).status, 404)
  })

  await t.test('shadows, the versions of deleted ones and queued deltas outlast a restart', async (t) => {
    const sleeper = { as: await server.addDevice({ id: 'sleeper' }), clientId: 'sleeper', clean: false }
    const { client } = await shadowClient(server, 'sleeper/shadow', sleeper)
    await client.end()
    await server.request('POST', '/things/sleeper/shadow', { state: { desired: { awake: true } } })
    await server.request('POST', '/things/gone/shadow', { state: {} })
    await server.request('DELETE', '/things/gone/shadow')
    await server.restart()

    const { json } = await (await server.connect(sleeper)).take('$aws/things/sleeper/shadow/update/delta')
    t.strictSame(json.state, { awake: true })
    t.strictSame((await server.request('GET', '/things/sleeper/shadow')).body.state.desired, { awake: true })
    t.equal((await server.request('POST', '/things/gone/shadow', { state: {} })).body.version, 2)
  })
})

eachStore(t, 'a request past a limit is rejected with the name of the setting, and logged', async (t, start) => {
  const server = await start({ settings: { maxShadowBytes: '100', maxShadowDepth: '2', maxRequestBytes: '1000' } })
  const { ask } = await shadowClient(server, 'big/shadow')
  const report = (reported) => ask('update', { state: { reported }, clientToken: 'c' })
  const tooLarge = /^The payload exceeds the maximum size allowed: .*SIGNALBOX_MAX_SHADOW_BYTES/

  t.ok((await report({ a: 'x'.repeat(79) })).accepted, 'exactly 100 bytes')
  t.match(await report({ b: 1 }), { rejected: { code: 413, message: tooLarge, clientToken: 'c' } }, 'the merged state')
  t.match(await report({ a: 'é'.repeat(40) }), { rejected: { code: 413 } }, 'bytes, not characters')
  t.match(await report({ a: 'x'.repeat(1000) }), { rejected: { code: 413, message: /SIGNALBOX_MAX_REQUEST_BYTES/ } })
  t.match(await report(nested(3)), { rejected: { code: 400, message: /maximum is 2 \(SIGNALBOX_MAX_SHADOW_DEPTH/ } })
  t.equal((await report({ a: null, b: 1 })).accepted.version, 2)
  t.same(
    server.log.lines.filter(({ shadow }) => shadow).map(({ reason }) => reason),
    ['shadow_too_large', 'shadow_too_large', 'request_too_large', 'shadow_too_deep'],
  )

  await report({ c: 'x'.repeat(60) })
  await server.restart({ settings: { maxShadowBytes: '50' } })
  const post = async (reported) => (await server.request('POST', '/things/big/shadow', { state: { reported } })).status
  t.equal(await post({ d: 1 }), 413, 'over a lowered limit, a shadow cannot grow')
  t.equal(await post({ b: null }), 200, 'but it can shrink')
})

t.test('while Redis is down, no request is acknowledged or answered', { skip: redisMissing }, async (t) => {
  const redis = await startRedis(t)
  const server = await startTestServer(t, { settings: { redisUrl: redis.url } })
  server.useOneNode(t)
  const { topic, client, stateAfter } = await shadowClient(server, 'lamp/shadow')
  await stateAfter({ reported: { a: 1 } })

  await redis.stop()
  await server.log.seen(/The store cannot be written/)
  client.fire(`${topic}/update`, { state: { reported: { b: 2 } } })
  await client.closed
  t.same([client.packets, client.received], [[], []])
  t.match(await server.request('POST', '/things/lamp/shadow', { state: {} }), { status: 503, body: { code: 503 } })

  await redis.start()
  await server.log.seen(/can be written again/)
  // In a cluster, that may have been another node's line.
  while ((await server.tryConnect()).connack.returnCode !== 0);
  const again = await shadowClient(server, 'lamp/shadow')
  t.strictSame(await again.stateAfter({ reported: { c: 3 } }), { reported: { a: 1, c: 3 } })
})
