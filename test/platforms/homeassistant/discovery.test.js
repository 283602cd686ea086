import t from 'tap'
import { Change } from '../../../dist/persistence/change.js'
import { withBackend } from '../../backup/support.js'
import { Garden, VALVE } from '../../router/described/support.js'
import { eachStore } from '../../support/server.js'

const entity = (node, more) => ({
  cmd_t: `${node}/set`,
  stat_t: `${node}/state`,
  dev: { ids: node, name: node },
  ...more,
})
const announce = (client, node, more, name = 'relay') =>
  client.publish(`homeassistant/switch/${node}/${name}/config`, more === '' ? '' : entity(node, more), { retain: true })
const names = async (garden) => (await garden.discovered()).map(({ name }) => name).sort()

eachStore(t, 'what is announced is listed until it is taken back, and only an admin adopts it', async (t, start) => {
  const garden = await Garden.start(t, {}, start)
  const { server } = garden
  const client = await garden.client()
  for (const node of ['garden', 'shed', 'gone', 'batch']) await announce(client, node)
  await announce(client, 'gone', '')
  await server.restart()
  t.same(await names(garden), ['batch', 'garden', 'shed'])
  t.same(await server.ok('GET', '/devices'), [], 'nothing is adopted by itself')
  const { token } = await server.addUser('otto', 'operator')
  t.equal((await server.request('GET', '/discovered', undefined, { token })).status, 403)
  t.equal((await server.request('POST', '/discovered/adopt', { all: true }, { token })).status, 403)
  for (const [wish, status] of [
    [{}, 400],
    [{ all: true, keys: ['x'] }, 400],
    [{ keys: ['homeassistant:shed', 'x'] }, 404],
  ])
    t.equal((await server.request('POST', '/discovered/adopt', wish)).status, status)

  t.match(await server.ok('POST', '/discovered/adopt', { keys: ['homeassistant:shed'] }), {
    created: 1,
    devices: [{ id: 'shed' }],
  })
  const twice = await Promise.all([garden.adopt(), garden.adopt()])
  t.same(
    twice.flatMap(({ devices }) => devices.map(({ id }) => id)),
    ['garden-2', 'batch-2'],
    'ids that are taken are not',
  )
  t.same(await server.ok('GET', '/discovered?adopted=false'), [])
  t.match(
    (await server.ok('GET', '/audit')).filter(({ action, actor }) => action === 'device.adopt' && actor === 'admin'),
    { length: 2 },
  )

  t.equal((await server.request('DELETE', '/discovered/homeassistant:shed')).status, 409)
  await server.ok('DELETE', '/devices/shed')
  t.match(await server.ok('GET', '/discovered?adopted=false'), [{ name: 'shed', deviceId: null }])
  await server.ok('DELETE', '/discovered/homeassistant:shed')
  t.same(await names(garden), ['batch', 'garden'])
})

t.test('a later announcement updates a device, but not its overrides, and an empty one deletes nothing', async (t) => {
  const garden = await Garden.start(t)
  const client = await garden.client()
  await announce(client, 'shed')
  await garden.adopt()
  await garden.server.ok('PATCH', '/devices/shed', { controls: { relay: { label: 'Mine', on: 'GO' } } })
  await announce(client, 'shed', { name: 'Theirs', cmd_t: 'shed/do', pl_on: '1', pl_off: '0' })
  await announce(client, 'shed', '')
  await announce(client, 'shed', { cmd_t: 'shed/two' }, 'second')
  t.match((await garden.device('shed')).controls, {
    relay: { label: 'Mine', on: 'GO', off: '0', commandTopic: 'shed/do' },
    second: Object,
  })
  t.same(Object.keys((await garden.server.ok('PATCH', '/devices/shed', { controls: { second: null } })).controls), [
    'relay',
  ])
  t.match(await garden.server.ok('PATCH', '/devices/shed', { controls: null }), {
    controls: { relay: { label: 'Theirs' }, second: Object },
  })
})

t.test(
  "an announcement cannot point beyond its publisher's rights, at a $ topic or at another device's commands",
  async (t) => {
    const garden = await Garden.start(t)
    const { server } = garden
    const own = { publish: ['homeassistant/#', 'guest/#'], subscribe: ['guest/#', 'door/state'] }
    const guest = await server.connect({ as: await garden.addLogin('guest', own) })
    const trusted = await garden.client()
    await server.addDevice({ id: 'barn', ...VALVE })
    await announce(trusted, 'shed')
    await garden.adopt()

    await announce(guest, 'a', { cmd_t: 'door/open', stat_t: 'guest/state' })
    await announce(guest, 'b', { cmd_t: 'guest/set', stat_t: 'door/state' })
    await announce(guest, 'shed', { cmd_t: 'guest/set', stat_t: 'guest/state' })
    await announce(trusted, 'c', { cmd_t: '$aws/things/barn/shadow/update' })
    await announce(trusted, 'd', { cmd_t: 'default/devices/pump/commands/reboot' })
    await announce(trusted, 'e', { cmd_t: 'barn/valve/cmd' })
    await announce(trusted, 'shed', { cmd_t: 'barn/valve/cmd' }, 'sly')
    await announce(guest, 'guest')
    await trusted.publish('homeassistant/switch/broken/config', '{"cmd_t":')
    await server.restart()
    t.same(await names(garden), ['guest', 'shed'], 'nor do their retained copies get in at the next start')
    t.match(await garden.device('shed'), {
      controls: { relay: { commandTopic: 'shed/set' }, sly: undefined },
      unsupported: [{ name: 'sly', reason: 'Its command topic is that of barn' }],
    })
    t.ok(
      (await server.ok('GET', '/audit')).some(({ actor, action }) => actor === 'guest' && action === 'device.announce'),
    )
    await server.ok('DELETE', '/devices/barn')
    await garden.shows('shed', ({ controls }) => controls.sly)
  },
)

t.test('there is a limit on what is discovered, which those that are listed do not feel', async (t) => {
  const garden = await Garden.start(t, { settings: { maxDiscovered: 2 } })
  const client = await garden.client()
  for (const node of ['a', 'b', 'c']) await announce(client, node)
  await announce(client, 'a', { cmd_t: 'a/two' }, 'second')
  t.match(await garden.discovered(), { length: 2, 1: { name: 'a', controls: { second: Object } } })
  t.match((await garden.server.request('GET', '/metrics')).body, /reason="announcement_refused"} 1/)
  await announce(client, 'b', '')
  await announce(client, 'c')
  t.same(await names(garden), ['a', 'c'])
})

t.test('announcements that were retained before an upgrade are found', async (t) => {
  const garden = await Garden.start(t)
  const { server } = garden
  await announce(await garden.client(), 'shed')
  await server.ok('DELETE', '/discovered/homeassistant:shed')
  await server.restart()
  t.same(await names(garden), [])
  await server.stop()
  await withBackend(server.settings, (backend) =>
    backend.write([new Change().remove('announced-scan/homeassistant').writes]),
  )
  await server.start()
  t.same(await names(garden), ['shed'])
})

t.test('announcements that an import brings are found', async (t) => {
  const garden = await Garden.start(t)
  const messages = {
    'homeassistant/switch/shed/config': JSON.stringify(entity('shed', { avty_t: 'shed/lwt' })),
    'shed/lwt': 'online',
    'shed/state': 'ON',
  }
  const retained = Object.entries(messages).map(([topic, text]) => ({
    topic,
    qos: 0,
    payload: Buffer.from(text).toString('base64'),
  }))
  await garden.server.ok('POST', '/import', { users: [], retained })
  await garden.adopt()
  t.match(await garden.device('shed'), { online: true, state: { shed: true } })
})

t.test('firmware that also announces itself this way is one entry, whichever comes first', async (t) => {
  const garden = await Garden.start(t)
  const { dialects } = (await garden.server.ok('GET', '/me')).server
  if (!['tasmota', 'zigbee2mqtt'].every((each) => dialects.includes(each)))
    return t.skip('those platforms have been deleted')
  const client = await garden.client()
  const relay = (name, mac) => ({
    native: () => client.publish(`tasmota/discovery/${mac}/config`, { t: name, mac, rl: [1] }),
    secondHand: () => announce(client, mac.slice(-6), { cmd_t: `cmnd/${name}/POWER`, stat_t: `tele/${name}/STATE` }),
  })
  const [early, late] = [relay('early', 'A4CF12000001'), relay('late', 'A4CF12000002')]
  await early.secondHand()
  await garden.adopt()
  for (const step of [early.native, late.secondHand, late.native]) await step()
  const dev = { ids: ['zigbee2mqtt_0x00124b0000000001'], name: 'soil' }
  await client.publish('homeassistant/sensor/0x00124b0000000001/battery/config', {
    stat_t: 'zigbee2mqtt/old name',
    dev,
  })
  await client.publish('zigbee2mqtt/bridge/devices', [
    { ieee_address: '0x00124b0000000001', friendly_name: 'soil', definition: { exposes: [] } },
  ])
  t.same(
    (await garden.discovered()).map(({ dialect, deviceId }) => [dialect, deviceId]),
    [
      ['zigbee2mqtt', null],
      ['tasmota', null],
      ['homeassistant', '000001'],
    ],
  )
  t.equal((await garden.adopt()).created, 2)
})
