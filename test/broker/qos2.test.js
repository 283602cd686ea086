import t from 'tap'
import { ADMIN, eachStore } from '../support/server.js'
import { drain, leaveSession, range, resume, texts, together } from './support.js'

const MANUAL = { autoAck: false }
const ID = 7

/** How far a publisher gets before the break, and whether it must then send its PUBLISH again. */
const SENDING = {
  'PUBLISH was sent': { resends: true, run: (client, send) => send(client) },
  'PUBREC was lost': {
    resends: true,
    run: (client, send) => client.next('pubrec', send(client)),
  },
  'PUBREC came': { run: (client, send) => client.next('pubrec', send(client)) },
  'PUBCOMP was lost': {
    async run(client, send) {
      await client.next('pubrec', send(client))
      await release(client)
    },
  },
}

/** What a subscriber has answered before the break, and what it is then sent again. */
const RECEIVING = {
  nothing: { answers: [], again: 'publish' },
  PUBREC: { answers: ['pubrec'], again: 'pubrel' },
  PUBCOMP: { answers: ['pubrec', 'pubcomp'] },
}

function release(client) {
  client.send({ cmd: 'pubrel', messageId: ID })
  return client.next('pubcomp', ID)
}

eachStore(t, 'QoS 2', async (t, start) => {
  const server = await start()
  const breaks = { 'a takeover': () => {}, 'a restart': () => server.restart() }

  for (const [cause, interrupt] of Object.entries(breaks)) {
    await t.test(`a message or a shadow update counts once, with ${cause} at any step of its sending`, async (t) => {
      const name = cause.slice(2)
      const cases = Object.entries(SENDING).flatMap(([step, plan], index) =>
        [`${name}/${index}`, `$aws/things/${name}${index}/shadow/update`].map((topic) => ({ step, topic, ...plan })),
      )
      const topics = cases.map(({ topic }) => topic)
      const senderOf = (topic, dup) => (client) =>
        client.fire(topic, { state: { reported: { on: true } } }, { qos: 2, messageId: ID, dup })
      await leaveSession(server, name, topics, { qos: 2 })
      for (const { topic, run } of cases) await run(await resume(server, topic, MANUAL), senderOf(topic, false))
      await interrupt()
      for (const { topic, resends } of cases) {
        const client = await resume(server, topic, MANUAL)
        if (resends) await client.next('pubrec', senderOf(topic, true)(client))
        await release(client)
      }
      const subscriber = await resume(server, name)
      const got = [...(await subscriber.takeMany(topics.length)), ...(await drain(subscriber))]
      t.strictSame(got.map(({ topic }) => topic).sort(), topics.sort())
      for (const [index, step] of Object.keys(SENDING).entries()) {
        t.equal((await server.ok('GET', `/things/${name}${index}/shadow`)).version, 1, step)
      }
    })

    await t.test(`a subscriber is sent only the step that is open, after ${cause}`, async (t) => {
      const publisher = await server.connect()
      const ids = {}
      for (const [step, { answers }] of Object.entries(RECEIVING)) {
        const client = await server.watch(`${cause}/${step}`, {
          clientId: cause + step,
          clean: false,
          qos: 2,
          ...MANUAL,
        })
        await publisher.publish(`${cause}/${step}`, 'once', { qos: 2 })
        const { messageId, dup } = await client.take()
        t.notOk(dup)
        ids[step] = messageId
        for (const cmd of answers) {
          client.send({ cmd, messageId })
          if (cmd === 'pubrec') await client.next('pubrel', messageId)
        }
        await client.sync()
      }
      await interrupt()
      for (const [step, { again }] of Object.entries(RECEIVING)) {
        const client = await resume(server, cause + step)
        if (again === 'publish') t.match(await client.take(), { messageId: ids[step], dup: true, qos: 2, text: 'once' })
        if (again) await client.next('pubrel', ids[step])
        t.strictSame([await drain(client), client.packets], [[], []], `after answering ${step}`)
        const later = await resume(server, cause + step)
        t.strictSame([await drain(later), later.packets], [[], []], 'and then nothing')
      }
    })
  }

  await t.test('a repeat is dropped until its id is released, and the id is then free', async (t) => {
    for (const clean of [true, false]) {
      const [subscriber, client] = [await server.watch(`ids/${clean}`), await server.connect({ clean, ...MANUAL })]
      const send = (text) => client.fire(`ids/${clean}`, text, { qos: 2, messageId: ID })
      together(client, () => {
        send('first')
        send('repeat')
        client.send({ cmd: 'pubrel', messageId: ID })
        send('second')
      })
      await client.sync()
      t.strictSame(
        client.packets.map(({ cmd }) => cmd),
        ['pubrec', 'pubrec', 'pubcomp', 'pubrec'],
      )
      t.strictSame(texts(await drain(subscriber)), ['first', 'second'])
    }
  })

  await t.test('a clean start forgets the ids that were not released', async (t) => {
    const subscriber = await server.watch('forgotten')
    for (const clean of [false, true, false]) {
      const client = await server.connect({ clientId: 'forgetful', clean, ...MANUAL })
      await client.next('pubrec', client.fire('forgotten', `${clean}`, { qos: 2, messageId: ID }))
    }
    t.strictSame(texts(await drain(subscriber)), ['false', 'true', 'false'])
  })

  await t.test(
    'a PUBREC that is repeated on reconnecting is not released before its PUBLISH comes again',
    async (t) => {
      const first = await server.watch('eager', { clientId: 'eager', clean: false, qos: 2, ...MANUAL })
      await (await server.connect()).publish('eager', 'once', { qos: 2 })
      const { messageId } = await first.take()
      const second = server.open()
      const seen = []
      for (const cmd of ['publish', 'pubrel']) second.on(cmd, () => seen.push(cmd))
      together(second, () => {
        second.logIn({ clientId: 'eager', clean: false, username: ADMIN.name, password: ADMIN.token })
        second.send({ cmd: 'pubrec', messageId })
      })
      await second.take()
      await second.next('pubrel', messageId)
      t.strictSame(seen, ['publish', 'pubrel'])
    },
  )

  await t.test('more messages than may be in flight at once all complete', async (t) => {
    const subscriber = await server.watch('many', { clean: false, qos: 2 })
    const publisher = await server.connect({ clean: false })
    await Promise.all(range(1200).map((n) => publisher.publish('many', `${n}`, { qos: 2 })))
    t.strictSame(texts(await subscriber.takeMany(1200)), range(1200).map(String))
  })
})
