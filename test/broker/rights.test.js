import t from 'tap'
import { eachStore } from '../support/server.js'
import { drain, leaveSession, range, resume, takeUntil, texts } from './support.js'

eachStore(t, 'topic rights', async (t, start) => {
  const server = await start()
  const publish = async (...args) => (await server.connect()).publish(...args)
  const both = (filters) => ({ publish: filters, subscribe: filters })
  const addDevice = (id, ...filters) => server.addDevice({ id, topics: both(filters) })
  const allow = (id, ...filters) => server.ok('PATCH', `/devices/${id}`, { topics: both(filters) })

  /** What the device is sent before a message on a topic of its own, which it has subscribed to. */
  async function receivedBy(client, id) {
    await publish(`default/devices/${id}/end`, 'end')
    return texts(await takeUntil(client, 'end'))
  }

  await t.test('a refused filter delivers nothing, live, retained or queued, beside a granted one', async (t) => {
    const as = await addDevice('mixed')
    await publish('secret/a', 'retained', { retain: true })
    const client = await resume(server, 'mixed', { as })
    t.strictSame(await client.subscribe(['secret/#', 'default/devices/mixed/#', '#']), [128, 1, 128])
    await publish('secret/a', 'live')
    t.strictSame(await receivedBy(client, 'mixed'), [])
    await client.end()
    await allow('mixed', 'secret/#')
    await publish('secret/a', 'queued')
    await server.restart()
    await publish('secret/a', 'queued after a restart')
    t.strictSame(await receivedBy(await resume(server, 'mixed', { as }), 'mixed'), [], 'not even once it is allowed')
  })

  await t.test('a refused message is acknowledged, and neither delivered, retained nor acted on', async (t) => {
    const as = await addDevice('nosy')
    await publish('closed', 'kept', { retain: true })
    const watcher = await server.watch(['closed', '$aws/things/other/#'])
    await watcher.take()
    const client = await resume(server, 'nosy', { as })
    for (const qos of [0, 1, 2]) {
      for (const text of ['mine', '']) await client.publish('closed', text, { qos, retain: true })
      await client.publish('$aws/things/other/shadow/update', { state: { desired: { on: true } } }, { qos })
    }
    t.strictSame(await drain(watcher), [])
    t.equal((await (await server.watch('closed')).take()).text, 'kept')
    t.equal((await server.request('GET', '/things/other/shadow')).status, 404)
  })

  await t.test("not even an admin publishes or wills on the server's own topics", async (t) => {
    const topics = [
      '$SYS/x',
      '$signalbox/alerts/firing',
      '$aws/events/presence/connected/x',
      '$aws/things/x/shadow/name/n/get/accepted',
    ]
    const watcher = await server.watch([...topics, '$aws/events/presence/disconnected/forger'])
    for (const topic of topics) {
      const client = await server.connect({ clientId: 'forger', will: { topic, payload: 'forged' } })
      await client.publish(topic, 'forged')
      await client.drop()
      await watcher.take('$aws/events/presence/disconnected/+')
    }
    t.strictSame(await drain(watcher), [])
  })

  await t.test('a change holds at once on an open connection, both ways', async (t) => {
    const client = await server.connect({ as: await addDevice('live', 'live/#') })
    const watcher = await server.watch('live/out')
    await client.subscribe(['live/in', 'default/devices/live/#'])
    // A message that still waited behind the retained ones would be checked against the later rights.
    await client.sync()
    for (const [text, filters] of [
      ['before', ['live/#']],
      ['withdrawn', []],
      ['given back', ['live/#']],
    ]) {
      await allow('live', ...filters)
      await publish('live/in', text)
      await client.publish('live/out', text)
    }
    t.strictSame(await receivedBy(client, 'live'), ['before'], 'a lost subscription must be made again')
    t.strictSame(texts(await drain(watcher)), ['before', 'given back'])
  })

  await t.test('an operator who becomes a viewer can no longer publish', async (t) => {
    const client = await server.watch('role', { as: await server.addUser('olga', 'operator') })
    await client.publish('role', 'as operator')
    await server.ok('PATCH', '/users/olga', { role: 'viewer' })
    await client.publish('role', 'as viewer')
    t.strictSame(texts(await drain(client)), ['as operator'])
  })

  await t.test('a stored session loses the subscription, and what was queued or in flight for it', async (t) => {
    const as = await addDevice('away', 'away/#')
    const options = { as, clientId: 'away', clean: false, autoAck: false }
    const client = await server.watch(['away/#', 'default/devices/away/#'], options)
    await publish('away/a', 'in flight')
    await client.take()
    await client.end()
    await publish('away/a', 'queued')
    await publish('default/devices/away/a', 'its own')
    await allow('away')
    await server.restart()
    await publish('away/a', 'later')
    const back = await resume(server, 'away', { as })
    t.strictSame(await receivedBy(back, 'away'), ['its own'])
    await back.end()
    await allow('away', 'away/#')
    t.strictSame(await receivedBy(await resume(server, 'away', { as }), 'away'), [], 'they are gone for good')
  })

  await t.test('messages that wait behind unacknowledged ones are checked again', async (t) => {
    const as = await addDevice('slow', 'slow/#')
    const publisher = await server.connect()
    await publisher.publish('slow/retained', 'retained', { retain: true })
    const client = await server.watch(['slow/live', 'default/devices/slow/#'], { as, autoAck: false })
    await Promise.all(range(1010).map(() => publisher.publish('slow/live', 'live')))
    await client.subscribe('slow/retained')
    const inFlight = await drain(client)
    await allow('slow')
    for (const { messageId } of inFlight) client.send({ cmd: 'puback', messageId })
    t.strictSame([inFlight.length, await receivedBy(client, 'slow')], [1000, []])
  })

  await t.test('a will needs the right, and a good credential, at the moment that it is published', async (t) => {
    const changes = {
      kept: () => {},
      never: () => {},
      narrowed: (id) => allow(id),
      renewed: (id) => server.ok('POST', `/devices/${id}/token`),
      deleted: (id) => server.ok('DELETE', `/devices/${id}`),
    }
    const watcher = await server.watch(['wills', ...Object.keys(changes).map((id) => `$aws/events/presence/+/${id}`)])
    for (const [id, change] of Object.entries(changes)) {
      const as = await addDevice(id, id === 'never' ? 'other' : 'wills')
      const client = await server.connect({ as, clientId: id, will: { topic: 'wills', payload: id } })
      await change(id)
      await client.drop()
      await watcher.take(`$aws/events/presence/disconnected/${id}`)
    }
    t.strictSame(texts((await drain(watcher)).filter(({ topic }) => topic === 'wills')), ['kept'])
  })

  await t.test("a deleted device's session does not pass to a new device of its name", async (t) => {
    await leaveSession(server, 'reborn-1', 'default/devices/reborn/#', { as: await addDevice('reborn') })
    await publish('default/devices/reborn/a', 'for the old one')
    await server.ok('DELETE', '/devices/reborn')
    const client = await resume(server, 'reborn-1', { as: await addDevice('reborn') })
    t.strictSame([client.connack.sessionPresent, await drain(client)], [false, []])
  })

  await t.test('a device takes its own id from whoever used it first, but not their session', async (t) => {
    await leaveSession(server, 'claimed', 'default/devices/claimed/#')
    await publish('default/devices/claimed/a', "the admin's")
    const client = await resume(server, 'claimed', { as: await addDevice('claimed') })
    t.strictSame([client.connack.sessionPresent, await drain(client)], [false, []])
  })

  await t.test('a restored session is held to rights that changed while the server was down', async (t) => {
    const as = await addDevice('moved', 'default/devices/moved/end')
    await leaveSession(server, 'moved', ['default/devices/moved/a', 'default/devices/moved/end'], { as })
    await publish('default/devices/moved/a', 'queued')
    await server.restart({ settings: { workspace: 'elsewhere' } })
    await publish('default/devices/moved/a', 'later')
    t.strictSame(await receivedBy(await resume(server, 'moved', { as }), 'moved'), [])
  })
})
