import { once } from 'node:events'
import { Duplex } from 'node:stream'
import { Aedes } from 'aedes'
import mqttPacket from 'mqtt-packet'
import t from 'tap'

/* What broker/aedes/adapter.ts takes for granted. If a new Aedes fails here, change that file to fit. */

/** A bare Aedes with one client. `calls` has what Aedes asks for, and a mark wherever its stack has unwound. */
async function watchAedes(t) {
  const calls = []
  let isInStack = false
  const note = (name) => {
    if (!isInStack && calls.length > 0) calls.push('|')
    if (!isInStack) queueMicrotask(() => (isInStack = false))
    isInStack = true
    calls.push(name)
  }
  // biome-ignore lint/suspicious/noThenProperty: Aedes takes it for a promise, as it does the broker's
  const atOnce = (value) => ({ then: (next) => next(value), finally: (next) => next() })
  const answers = {
    subscriptionsByClient: atOnce([{ topic: 'old', qos: 1 }]),
    outgoingStream: [],
    streamWill: [],
    createRetainedStreamCombi: { pipe() {} },
  }
  const persistence = { setup: async () => {} }
  for (const name of [...Object.keys(answers), 'cleanSubscriptions', 'delWill', 'addSubscriptions'])
    persistence[name] = () => void note(name) || (answers[name] ?? atOnce())
  const mq = {
    on: (topic, _deliver, done) => void note(`subscribe to ${topic}`) || done?.(),
    emit: (_packet, done) => done(),
    removeListener: (_topic, _deliver, done) => done?.(),
    close: (done) => done(),
  }
  const aedes = new Aedes({ mq, persistence })
  await aedes.listen()
  t.teardown(() => new Promise((resolve) => aedes.close(resolve)))
  aedes.preConnect = (_client, _packet, done) => void note('preConnect') || done(null, true)
  aedes.authenticate = (_client, _name, _password, done) => void note('authenticate') || done(null, true)
  aedes.authorizeSubscribe = (_client, asked, done) => void note(`authorize ${asked.topic}`) || done(null, asked)
  for (const event of ['client', 'connackSent', 'clientReady', 'subscribe'])
    aedes.on(event, () => note(`event ${event}`))

  const stream = Object.assign(new Duplex({ read() {} }), { write: () => true })
  const client = aedes.handle(stream)
  const take = () => calls.splice(0).join(', ').replaceAll(', |,', ' |')
  const logIn = async (clean) => {
    await new Promise(setImmediate).then(take)
    stream.push(mqttPacket.generate({ cmd: 'connect', clientId: 'one', clean }))
    await once(client, 'connected')
    await new Promise(setImmediate)
    return take()
  }
  return { client, logIn, take }
}

t.test(
  'a login takes its steps in this order, and restores subscriptions within the answer to authenticate',
  async (t) => {
    const { logIn } = await watchAedes(t)
    t.equal(
      await logIn(false),
      'preConnect | authenticate, subscriptionsByClient, authorize old, subscribe to old, delWill, event client | ' +
        'event connackSent, outgoingStream | event clientReady',
    )
  },
)

t.test('so does a clean one', async (t) => {
  const { logIn } = await watchAedes(t)
  t.equal(
    await logIn(true),
    'preConnect | authenticate, cleanSubscriptions, delWill, event client | event connackSent, outgoingStream | event clientReady',
  )
})

t.test('a subscription is made within the call, from the very objects that it is given', async (t) => {
  const { client, logIn, take } = await watchAedes(t)
  await logIn(false)
  const asked = { topic: 'new', qos: 1 }
  client.broker.once('subscribe', ([shown]) => t.equal(shown, asked))
  client.subscribe([asked], () => {})
  t.equal(take(), 'authorize new, addSubscriptions, subscribe to new, event subscribe, createRetainedStreamCombi')
  t.type(client.subscriptions.new.func, Function)
})
