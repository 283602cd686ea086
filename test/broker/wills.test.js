import { setTimeout as sleep } from 'node:timers/promises'
import t from 'tap'
import { ADMIN, eachStore, startTestServer } from '../support/server.js'
import { drain, leaveSession, range, resume, texts, together } from './support.js'

const willOn = (topic, more) => ({ topic, payload: 'gone', qos: 1, retain: false, ...more })

eachStore(t, 'wills', async (t, start) => {
  const server = await start()

  await t.test('a will is published once at any end but a DISCONNECT', async (t) => {
    const endings = {
      CONNECTION_LOST: (client) => client.drop(),
      CLIENT_ERROR: (client) => client.socket.write(Buffer.from([0xe0, 1, 0])),
      DUPLICATE_CLIENTID: (_client, clientId) => server.connect({ clientId }),
      CLIENT_INITIATED_DISCONNECT: (client) => client.end(),
    }
    for (const [reason, end] of Object.entries(endings)) {
      const watcher = await server.watch([reason, `$aws/events/presence/disconnected/${reason}`])
      await end(await server.connect({ clientId: reason, will: willOn(reason) }), reason)
      t.equal((await watcher.take('$aws/#')).json.disconnectReason, reason)
      t.strictSame(texts(await drain(watcher)), reason === 'CLIENT_INITIATED_DISCONNECT' ? [] : ['gone'])
    }
  })

  await t.test('a DISCONNECT holds even if the client is back before its last messages are stored', async (t) => {
    const watcher = await server.watch(['hasty', '$aws/events/presence/disconnected/hasty'])
    const client = await server.connect({ clientId: 'hasty', will: willOn('hasty') })
    const again = server.open()
    await watcher.sync()
    together(client, () => {
      for (const n of range(50)) client.fire('$aws/things/hasty/shadow/update', { state: { reported: { n } } })
      client.send({ cmd: 'disconnect' })
    })
    await again.logIn({ clientId: 'hasty', username: ADMIN.name, password: ADMIN.token })
    t.strictSame(
      (await drain(watcher)).map(({ topic, text }) => (topic === 'hasty' ? text : JSON.parse(text).disconnectReason)),
      ['CLIENT_INITIATED_DISCONNECT'],
    )
  })

  await t.test("a will follows its client's last messages, and precedes those of its successor", async (t) => {
    const watcher = await server.watch('status')
    const client = await server.connect({ clientId: 'status', will: willOn('status', { qos: 0 }) })
    await client.publish('status', 'up', { retain: true })
    ;(await server.connect({ clientId: 'status' })).fire('status', 'up again', { qos: 0 })
    t.strictSame(texts(await watcher.takeMany(3)), ['up', 'gone', 'up again'])
  })

  await t.test('a refused login leaves no will, and ends no connection', async (t) => {
    const watcher = await server.watch('refused', { clientId: 'refused' })
    const client = await server.tryConnect({ clientId: 'refused', password: 'wrong', will: willOn('refused') })
    await client.closed
    t.strictSame([client.connack.returnCode, await drain(watcher)], [4, []])
  })

  await t.test('a will on a shadow topic updates the shadow', async (t) => {
    const topic = '$aws/things/lamp/shadow/update'
    const watcher = await server.watch(`${topic}/accepted`)
    await (await server.connect({ will: willOn(topic, { payload: '{"state":{"reported":{"up":false}}}' }) })).drop()
    t.strictSame((await watcher.take()).json.state, { reported: { up: false } })
  })

  await t.test('a shutdown publishes wills, with their bytes, QoS and retain flag', async (t) => {
    const payload = Buffer.from([0, 255, 128])
    await leaveSession(server, 'mourner', 'shutdown', { qos: 2 })
    await server.connect({ will: willOn('shutdown', { payload, qos: 2, retain: true }) })
    await server.restart()
    const mourner = await resume(server, 'mourner')
    const [queued, retained] = [await mourner.take(), await (await server.watch('shutdown')).take()]
    t.strictSame([queued.payload, queued.qos, queued.retain, await drain(mourner)], [payload, 2, false, []])
    t.strictSame([retained.payload, retained.retain], [payload, true])
  })
})

// Aedes times the keep-alive on the real clock.
t.test('a client is closed after one and a half keep-alives without a packet of its own', async (t) => {
  const server = await startTestServer(t)
  const watcher = await server.watch(['silent', '$aws/events/presence/disconnected/+'])
  const [pinger, talker] = [await server.connect({ keepalive: 1 }), await server.connect({ keepalive: 1 })]
  const began = performance.now()
  const silent = await server.watch('chatter', { keepalive: 1, qos: 0, will: willOn('silent') })
  while (!silent.isClosed) {
    pinger.send({ cmd: 'pingreq' })
    talker.fire('chatter', 'being sent to does not count', { qos: 0 })
    await Promise.all([pinger.next('pingresp'), sleep(100)])
  }
  t.ok(performance.now() - began >= 1490)
  t.equal((await watcher.take('$aws/#')).json.disconnectReason, 'MQTT_KEEP_ALIVE_TIMEOUT')
  await Promise.all([pinger.sync(), talker.sync()])
  t.strictSame(texts(await drain(watcher)), ['gone'], 'any packet counts, and 0 turns it off')
})
