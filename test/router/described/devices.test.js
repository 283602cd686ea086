import t from 'tap'
import { eachStore } from '../../support/server.js'
import { Garden, VALVE } from './support.js'

eachStore(t, 'online follows all availability topics, retained ones included', async (t, start) => {
  const garden = await Garden.start(t, {}, start)
  const { server } = garden
  const client = await garden.client()
  await client.publish('barn/lwt', 'UP', { retain: true })
  await client.publish('hub', { link: { state: 'online' } }, { retain: true })
  await client.publish('barn/valve', { relay: { state: 'SHUT' } }, { retain: true })
  const availability = [...VALVE.availability, { topic: 'hub', field: 'link.state' }]
  t.match(await server.addDevice({ id: 'barn', ...VALVE, availability }), { online: true, state: { valve: false } })
  await server.restart()
  t.equal((await garden.device('barn')).online, true)

  const hub = await garden.client([], { will: { topic: 'hub', payload: '{"link":{"state":"offline"}}' } })
  await server.clock.advance(10_000)
  await hub.drop()
  await garden.shows('barn', ({ online }) => !online)
  await server.restart({ downFor: 60_000 })
  t.same(await server.ok('GET', '/devices?online=true'), [], 'the older retained word does not come back')
  const again = await garden.client()
  await again.publish('hub', { link: { state: 'online' } })
  await again.publish('barn/lwt', 'sideways')
  t.match(await garden.device('barn'), {
    online: true,
    problems: [{ message: /"sideways" is neither "up" nor "down"/ }],
  })
  t.match(await server.ok('GET', '/devices/barn/outages'), [
    { from: '2027-03-01T12:00:10.000Z', to: '2027-03-01T12:01:10.000Z' },
  ])

  await again.publish('barn/lwt', '', { retain: true })
  await again.publish('barn/lwt', 'up')
  await server.ok('DELETE', '/devices/barn')
  t.match(await server.addDevice({ id: 'barn', ...VALVE }), { online: false }, 'what was heard goes with the device')
})

t.test(
  'with no availability topic, a device is online from its first report, and its commands do not wait',
  async (t) => {
    const garden = await Garden.start(t)
    await garden.server.addDevice({ id: 'barn', ...VALVE, availability: [], telemetryTopics: ['barn/+'] })
    const client = await garden.client(['barn/valve/cmd'])
    await garden.send('barn', { valve: true })
    await client.take()
    t.match(await garden.device('barn'), { online: false, lastSeenAt: null })
    await client.publish('barn/air', { temperature: 12, valve: 'stray' })
    await client.publish('barn/valve', { relay: { state: 'OPEN' } })
    await client.publish('barn/valve', { relay: { state: 'AJAR' } })
    t.match(await garden.device('barn'), {
      online: true,
      lastSeenAt: String,
      state: { temperature: 12, valve: true },
      problems: [{ message: /The switch "valve" reported "AJAR", which is none of its values/ }],
    })
  },
)

t.test('its id reserves no client id, and it may still log in as itself, with its own topics only', async (t) => {
  const garden = await Garden.start(t)
  const device = await garden.server.addDevice({ id: 'barn', ...VALVE })
  await (await garden.client([], { clientId: 'barn' })).end()
  const itself = await garden.server.connect({ as: device })
  t.same(await itself.subscribe(['barn/valve/cmd', 'barn/#']), [1, 0x80])
  t.equal((await garden.device('barn')).online, false, 'its word decides, and not its connection')
  await itself.publish('barn/lwt', 'up')
  t.equal((await garden.device('barn')).online, true)
})

t.test('a description that cannot work is refused, with the field', async (t) => {
  const { server } = await Garden.start(t)
  const control = (more) => ({ controls: { v: { type: 'switch', commandTopic: 'v/cmd', stateTopic: 'v', ...more } } })
  const cases = [
    [control({ type: 'dial' }), /"controls.v.type" must be one of/],
    [control({ colour: 'red' }), /"controls.v.colour" is not a known field/],
    [control({ commandTopic: null }), /"controls.v.commandTopic" is required/],
    [control({ commandTopic: 'v/+' }), /controls.v.commandTopic: .* has a wildcard/],
    [control({ commandTopic: '$aws/things/x/shadow/update' }), /is a \$ topic/],
    [control({ stateTopic: 'v ' }), /ends with a space/],
    [control({ min: 1 }), /"controls.v.min" is for a number, not for a switch/],
    [control({ stateTopic: null, field: 'a' }), /"controls.v.field" needs a "stateTopic"/],
    [control({ on: 'x', off: 'X' }), /cannot be told from "on"/],
    [control({ payload: '{"on":true}' }), /must hold {{ value }}/],
    [control({ payload: '{{ value | upcase }}' }), /no other template/],
    [control({ type: 'choice' }), /must list what can be chosen/],
    [control({ type: 'number', min: 2, max: 1 }), /is above "max"/],
    [{ controls: { options: control().controls.v } }, /a command has "options" of its own/],
    [{ readings: { t: { field: 'a' } } }, /"readings.t.field" needs a "topic"/],
    [{ availability: [{ topic: 'a', online: 1, offline: '1' }] }, /cannot be told from "online"/],
    [{ topic: 'x' }, /"topic" is not for the dialect custom/],
    [{ carrier: 'nobody' }, /there is no "nobody"/],
    [{ signCommands: true }, /no place for a signature/],
    [{ dialect: server.settings.dialect, ...control() }, /"controls" is for the dialects .*custom/],
  ]
  for (const [fields, message] of cases)
    t.match(await server.request('POST', '/devices', { id: 'x', dialect: 'custom', ...fields }), {
      status: 400,
      body: { error: { message } },
    })
  const typed = await server.addDevice({ id: 'x', dialect: 'Custom', ...control({ type: 'Number', min: '1' }) })
  t.strictSame(typed.controls.v, { type: 'number', commandTopic: 'v/cmd', stateTopic: 'v', min: 1 })
})

t.test('groups, rollouts, schedules, roles, approval and the audit log hold for a set', async (t) => {
  const garden = await Garden.start(t)
  const { server } = garden
  const gateway = await garden.client(['beds/+/set'])
  gateway.on('publish', ({ topic, text }) => gateway.fire(topic.replace('/set', ''), text))
  for (const id of ['a', 'b', 'c']) {
    const level = { type: 'number', commandTopic: `beds/${id}/set`, stateTopic: `beds/${id}` }
    await server.addDevice({ id, dialect: 'custom', groups: ['beds'], controls: { level } })
  }
  const levels = async () => (await server.ok('GET', '/devices?group=beds')).map(({ state }) => state.level)

  const order = { group: 'beds', type: 'set', payload: { level: '5' } }
  const batch = await server.ok('POST', '/devices/batch/commands', { ...order, rollout: { maxInFlight: 1 } })
  for (const each of batch.results) t.equal((await garden.ended(each)).status, 'completed')
  t.same(await levels(), [5, 5, 5])

  await server.ok('POST', '/schedules', {
    schedule: { time: '2027-03-01T13:00:00Z' },
    command: { ...order, payload: { level: 7 } },
  })
  await server.clock.advanceTo('2027-03-01T13:00:00Z')
  for (const id of ['a', 'b', 'c']) await garden.shows(id, ({ state }) => state.level === 7)
  const unknown = { schedule: { cron: '0 6 * * *' }, command: { deviceId: 'a', type: 'set', payload: { valve: true } } }
  t.equal((await server.request('POST', '/schedules', unknown)).status, 400)

  const set = { allowed: true, deviceGroups: ['beds'], maxValue: { level: 10 }, requireApproval: true }
  await server.ok('PATCH', '/workspace/roles/helper/permissions', { commands: { set } })
  const { token } = await server.addUser('hana', 'helper')
  for (const payload of [{ level: 11 }, { LEVEL: 11 }, { ' level': '11' }])
    t.equal((await server.request('POST', '/devices/a/commands/set', payload, { token })).status, 403)
  const asked = await garden.send('a', { level: 9 }, 'set', { token })
  t.equal(asked.status, 'awaiting_approval')
  await server.ok('POST', `/commands/${asked.commandId}/approve`)
  t.equal((await garden.ended(asked)).status, 'completed')

  await (await garden.client()).publish('beds/b/set', '1')
  const audit = await server.ok('GET', '/audit')
  t.match(
    audit.find(({ action }) => action === 'mqtt.publish'),
    { actor: 'garden', target: 'b' },
  )
  t.ok(
    audit.some(
      ({ actor, action, target, outcome }) =>
        `${actor} ${action} ${target}` === 'hana command.send a' && outcome !== 'refused',
    ),
  )
})

t.test("a reaction's command goes to the device that reported, and its confirmation starts no loop", async (t) => {
  const garden = await Garden.start(t)
  const valve = await garden.valve()
  await garden.server.ok('POST', '/reactions', {
    name: 'shut',
    when: { topic: 'barn/valve' },
    command: { type: 'set', payload: { valve: false } },
  })
  await valve.publish('barn/valve', { relay: { state: 'OPEN' } })
  t.equal((await valve.take()).text, 'SHUT')
  for (let echo = 0; echo < 2; echo++) await valve.publish('barn/valve', { relay: { state: 'SHUT' } })
  t.match(await garden.server.ok('GET', '/commands'), { length: 1, 0: { status: 'completed' } })
  await valve.publish('barn/valve', { relay: { state: 'OPEN' } })
  t.equal((await valve.take()).text, 'SHUT', 'news still fires it')
})

t.test("a plugin's dialect may describe its devices, or speak in text", async (t) => {
  const relay = {
    name: 'relay',
    exampleTopic: 'shed',
    describe({ topic }) {
      if (topic === 'bad') throw new Error('Not that one')
      return {
        controls: { on: { type: 'switch', commandTopic: `${topic}/do`, stateTopic: `${topic}/is`, on: 1, off: 0 } },
      }
    },
  }
  const terse = {
    ...{ name: 'terse', payloads: 'text', commandFilter: 'terse/+/in', answerFilters: ['terse/+/out'] },
    topics: (id) => ({ publish: [`terse/${id}/out`], subscribe: [`terse/${id}/in`] }),
    commandTopic: (id) => `terse/${id}/in`,
    encode: ({ commandId, type }) => `${type} ${commandId}`,
    decode: (_topic, text) => ({
      commandId: text.split(' ')[1],
      answer: { kind: 'succeeded', data: text.split(' ')[0] },
    }),
  }
  const plugins = [({ addDialect }) => [relay, terse].forEach(addDialect)]
  const garden = await Garden.start(t, { settings: { plugins } })
  const { server } = garden
  t.match(
    (await server.request('POST', '/devices', { id: 'x', dialect: 'relay', topic: 'bad' })).body.error.message,
    /Not that one/,
  )
  await server.addDevice({ id: 'shed', dialect: 'relay', topic: 'shed', controls: { on: { label: 'Light' } } })
  const kiln = await server.watch(['terse/kiln/in'], { as: await server.addDevice({ id: 'kiln', dialect: 'terse' }) })
  const heat = await garden.send('kiln', {}, 'heat')
  t.equal((await kiln.take()).text, `heat ${heat.commandId}`)
  await kiln.publish('terse/kiln/out', `OK ${heat.commandId}`)
  t.match(await garden.read(heat), { status: 'completed', response: 'OK' })

  const command = await garden.send('shed', { on: true })
  await server.restart({ settings: { plugins: [] } })
  t.match(await garden.refusal('shed', { on: true }), { code: 'dialect_not_loaded' })
  await server.restart({ settings: { plugins } })
  const shed = await garden.client(['shed/do'])
  t.equal((await shed.take()).text, '1')
  await shed.publish('shed/is', '1')
  t.equal((await garden.read(command)).status, 'completed')
  t.equal((await garden.device('shed')).controls.on.label, 'Light')

  const broken = { name: 'broken', describe: () => ({ controls: { on: { type: 'switch' } } }) }
  await t.rejects(
    server.restart({ settings: { plugins: [({ addDialect }) => addDialect(broken)] } }),
    /"controls.on.commandTopic" is required/,
  )
})
