import { readFileSync } from 'node:fs'
import t from 'tap'
import { backUp, newPlace, restoreInto } from '../backup/support.js'
import { bridgeWhen, isConnected, textsUntilEnd } from '../broker/bridges/support.js'
import { needRedis } from '../cluster/support.js'
import { FakeClock } from '../support/fake-clock.js'
import { startTestServer } from '../support/server.js'
import { mosquittoMissing, runImport, startMosquitto, writeFiles } from './mosquitto-support.js'

needRedis(t)

const ROOM = { as: { name: 'Living Room', token: 'pässword: 7' } }
const ANONYMOUS = { as: {} }
const ACL = `
topic read home/public
user Living Room
topic home/#
topic deny home/safe
pattern own/%u/#
pattern deny own/%u/private
`

t.test('an import works on two nodes after a backup and a restore', { skip: mosquittoMissing }, async (t) => {
  const far = await startMosquitto(t, { 'mosquitto.conf': 'allow_anonymous true\nset_tcp_nodelay true' })
  const config = writeFiles({
    'mosquitto.conf': [
      ...['listener 1883', 'allow_anonymous true', 'password_file passwd', 'acl_file acl'],
      ...['connection far', `address 127.0.0.1:${far.ports.mqtt}`, 'topic home/# both 1 "" site/'],
    ].join('\n'),
    passwd: readFileSync(new URL('../fixtures/mosquitto/passwd', import.meta.url)),
    acl: ACL,
  })
  const first = await startTestServer(t)
  await runImport(first, config)
  const backup = await backUp(first)
  await first.stop()

  const place = await newPlace(t, 'Redis')
  await restoreInto(place, backup)
  const clock = new FakeClock()
  const settings = { redisUrl: place.redisUrl, cluster: true, anonymousRole: 'anonymous' }
  const leader = await startTestServer(t, { clock, settings })
  await clock.advance(1000)
  const other = await startTestServer(t, { clock, settings })
  await bridgeWhen(leader, 'far', isConnected)

  const [there, room, guest] = await Promise.all([
    far.watch('site/#', ANONYMOUS),
    leader.watch('#', ROOM),
    other.watch('#', ANONYMOUS),
  ])
  const outward = ['home/public', 'home/safe', 'own/Living Room/a', 'own/Living Room/private', 'own/me@home/a']
  const sender = await other.connect(ROOM)
  for (const topic of outward) await sender.publish(topic, topic)
  await sender.publish('home/public', 'end')
  t.strictSame(await textsUntilEnd(room), ['home/public', 'own/Living Room/a'])
  for (const client of [there, guest]) t.strictSame(await textsUntilEnd(client), ['home/public'])

  for (const topic of ['home/safe', 'home/lamp', 'home/public']) await there.publish(`site/${topic}`, topic)
  await there.publish('site/home/public', 'end')
  t.strictSame(await textsUntilEnd(room), ['home/lamp', 'home/public'], 'the bridge brings messages in, and no echo')
  t.strictSame(await textsUntilEnd(guest), ['home/public'])
})
