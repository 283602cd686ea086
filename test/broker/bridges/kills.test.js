import t from 'tap'
import { freePort } from '../../support/ports.js'
import { ADMIN } from '../../support/server.js'
import { startServerProcess } from '../../support/server-process.js'
import {
  addBridge,
  bridgeWhen,
  isAway,
  isConnected,
  mosquittoMissing,
  numbers,
  publishAll,
  restartableMosquitto,
  textsUntilEnd,
} from './support.js'

/** BRIDGE_MESSAGES=2000 BRIDGE_VERSION=5 makes a longer run, or one in another version of MQTT. */
const COUNT = Number(process.env.BRIDGE_MESSAGES ?? 100)
const protocolVersion = Number(process.env.BRIDGE_VERSION ?? 4)

if (mosquittoMissing) {
  t.plan(0, mosquittoMissing)
  process.exit(0)
}

const server = await startServerProcess(t, { settings: { mqttPort: await freePort() } })

/** In small bursts, as Mosquitto limits what one client has in flight. */
async function send(broker, topic, texts) {
  const client = await broker.connect()
  for (let start = 0; start < texts.length; start += 20)
    await publishAll(client, topic, texts.slice(start, start + 20), 2)
}

/** All that comes on the topic until each of the wanted texts has. */
async function textsUntilAll(reader, topic, wanted) {
  const [texts, missing] = [[], new Set(wanted)]
  while (missing.size > 0) {
    texts.push((await reader.take(topic)).text)
    missing.delete(texts.at(-1))
  }
  return texts
}

/**
 * Each side is stopped while a backlog crosses in both directions. Each reader hears all that is bridged. Once Mosquitto
 * 2.0 has restarted, or its own bridge has reconnected, it can publish again what it had released, and out of order. So
 * of what it sends then, only the arrival is checked.
 */
async function crossWithKills(t, mosquitto, root) {
  const [up, down] = [`${root}/up`, `${root}/down`]
  const login = { clientId: `${root}-reader`, clean: false, qos: 2 }
  for (const broker of [server, mosquitto]) await (await broker.watch(`${root}/#`, login)).end()
  await mosquitto.kill('SIGTERM')
  await send(server, up, numbers(COUNT))
  await server.kill()
  await mosquitto.start()
  await send(mosquitto, down, numbers(COUNT))
  const crossing = await mosquitto.watch(up, { qos: 0 })
  await server.start()
  await crossing.take()
  await server.crashAndRestart()
  const here = await server.connect(login)
  const acrossOurCrash = await textsUntilAll(here, down, numbers(COUNT))
  if (root === 'ours') t.same(acrossOurCrash, numbers(COUNT))

  await send(server, up, numbers(COUNT, COUNT))
  await send(mosquitto, down, numbers(COUNT, COUNT))
  await mosquitto.kill('SIGTERM')
  await mosquitto.start()
  const there = await mosquitto.connect(login)
  await textsUntilAll(here, down, numbers(COUNT, COUNT))
  const exact = [
    [here, up],
    [there, up],
    [there, down],
  ]
  for (const [reader, topic] of exact)
    t.same(await textsUntilAll(reader, topic, numbers(2 * COUNT)), numbers(2 * COUNT))
  await send(server, up, ['end'])
  await send(mosquitto, down, ['end'])
  await textsUntilEnd(here, down)
  for (const [reader, topic] of exact) t.same(await textsUntilEnd(reader, topic), [])
  for (const reader of [here, there]) {
    await reader.sync()
    t.same(
      reader.received.filter(({ topic }) => reader !== here || topic !== down),
      [],
    )
    await reader.end()
  }
}

t.test('our bridge to Mosquitto keeps messages once and in order, with each side stopped in turn', async (t) => {
  const mosquitto = await restartableMosquitto(t)
  const topics = [{ filter: 'ours/#', direction: 'both', qos: 2 }]
  await addBridge(server, { name: 'ours', url: mosquitto.address, protocolVersion, topics })
  await crossWithKills(t, mosquitto, 'ours')

  await mosquitto.kill()
  await bridgeWhen(server, 'ours', isAway)
  await send(server, 'ours/up', [...numbers(20), 'end'])
  t.match(await server.ok('GET', '/bridges/ours'), { queued: 21 })
  await server.kill()
  await mosquitto.start()
  const there = await mosquitto.watch('ours/#', { qos: 2 })
  await server.start()
  t.same(await textsUntilEnd(there, 'ours/up'), numbers(20), 'what waited reaches a Mosquitto that was killed')
  await bridgeWhen(server, 'ours', isConnected)
  const here = await server.watch('ours/down', { qos: 2 })
  await send(mosquitto, 'ours/down', ['again', 'end'])
  // Before it come those that Mosquitto had yet to send at its last saving.
  while ((await here.take()).text !== 'again');
  t.same(await textsUntilEnd(here), [])
  await server.ok('DELETE', '/bridges/ours')
})

t.test("Mosquitto's bridge to us connects at once, tells its state, and gets no echo", async (t) => {
  const STATE = '$SYS/broker/connection/edge/state'
  const state = await server.watch(STATE)
  const options = [
    ...['connection hub', `address 127.0.0.1:${server.ports.mqtt}`, 'remote_clientid edge', 'restart_timeout 1 2'],
    ...[`remote_username ${ADMIN.name}`, `remote_password ${ADMIN.token}`, 'topic theirs/# both 2'],
    `bridge_protocol_version ${['mqttv31', 'mqttv311', 'mqttv50'][protocolVersion - 3]}`,
    // It needs Mosquitto 2.1. Without it, an MQTT 5 bridge asks for no session.
    protocolVersion === 5 ? 'bridge_session_expiry_interval 3600' : '',
  ]
  const mosquitto = await restartableMosquitto(t, options.join('\n'))
  t.equal((await state.take()).text, '1')
  t.notMatch(mosquitto.output, /refused|try_private/i)
  await send(mosquitto, 'theirs/first', ['1'])
  await crossWithKills(t, mosquitto, 'theirs')
  const later = await server.watch(STATE)
  // Taken first, since a retained message that is replaced before it has been sent is left out.
  t.match(await later.take(), { text: '1', retain: true })
  await mosquitto.kill()
  t.equal((await later.take()).text, '0')
})
