import t from 'tap'
import { eachStore } from '../../support/server.js'
import { Garden, VALVE } from './support.js'

const report = (client, state, options) => client.publish('barn/valve', { relay: { state } }, options)
const wired = (name, more) => ({ commandTopic: `barn/${name}/cmd`, stateTopic: `barn/${name}`, ...more })

eachStore(t, 'a set is completed by a report of its value that comes after the sending', async (t, start) => {
  const garden = await Garden.start(t, {}, start)
  const valve = await garden.valve()
  await report(valve, 'OPEN', { retain: true })
  const command = await garden.send('barn', { valve: ' On ' })
  t.match(command, { payload: { valve: true }, options: { retry: { count: 2 } } })
  t.match(await valve.take(), { topic: 'barn/valve/cmd', text: 'OPEN', retain: false })
  await garden.reaches(command, 'delivered')
  await report(valve, 'SHUT')
  t.equal((await garden.read(command)).status, 'delivered', 'neither the retained report nor another value counts')
  await report(valve, 'OPEN')
  t.match(await garden.read(command), { status: 'completed', response: { confirmedBy: 'report' } })
  t.same((await garden.device('barn')).state, { valve: true })
  t.match((await garden.server.ok('GET', '/devices/barn/telemetry?fields=valve')).series.valve, [
    { min: 0, max: 1, count: 3 },
  ])
})

t.test('with no confirmation it is sent three times, and fails with what the device reported', async (t) => {
  const garden = await Garden.start(t)
  const valve = await garden.valve()
  const command = await garden.send('barn', { valve: true })
  for (let attempt = 1; attempt <= 3; attempt++) {
    await valve.take()
    await report(valve, 'SHUT')
    await garden.server.clock.advance(30_000)
  }
  const failure = { code: 'timeout', message: 'No confirmation within 30 s of valve, which reported "SHUT"' }
  t.match(await garden.ended(command), { status: 'failed', attempts: 3, failure })
  await report(valve, 'OPEN')
  t.equal((await garden.read(command)).status, 'failed', 'a later report proves nothing of it')
})

t.test('a retry never undoes a newer command', async (t) => {
  const garden = await Garden.start(t)
  const valve = await garden.valve()
  const open = await garden.send('barn', { valve: true })
  await valve.take()
  const shut = await garden.send('barn', { valve: false })
  t.equal((await valve.take()).text, 'SHUT', 'the newer one does not wait')
  await report(valve, 'SHUT')
  await garden.server.clock.advance(100_000)
  t.match(await garden.ended(open), { status: 'cancelled', supersededBy: shut.commandId, attempts: 1 })
  t.equal((await garden.read(shut)).status, 'completed')

  const paused = await garden.send('barn', { valve: true, options: { retry: { count: 1, interval: 60 } } })
  await valve.take()
  await garden.reaches(paused, 'delivered')
  await garden.server.clock.advance(30_000)
  const newer = await garden.send('barn', { valve: false })
  t.match((await garden.ended(paused)).timeline.at(-1), {
    status: 'cancelled',
    note: `Superseded by ${newer.commandId}`,
  })
  await valve.sync()
  t.same(
    valve.received.map(({ text }) => text),
    ['SHUT'],
  )
})

t.test('nor does it undo one to another control of the same thing', async (t) => {
  const garden = await Garden.start(t)
  const controls = { on: wired('on', { type: 'switch' }), level: wired('level', { type: 'number', actsOn: 'on' }) }
  const lamp = await garden.valve({ controls })
  const dimming = await garden.reaches(await garden.send('barn', { level: 50 }), 'delivered')
  await garden.send('barn', { on: false })
  await lamp.takeMany(2)
  await lamp.publish('barn/on', 'OFF')
  await garden.server.clock.advance(100_000)
  t.match(await garden.ended(dimming), { status: 'failed', attempts: 1 })
})

t.test('several controls are confirmed only when all hold at once', async (t) => {
  const garden = await Garden.start(t)
  const barn = await garden.valve({
    controls: { a: wired('a', { type: 'switch' }), b: wired('b', { type: 'switch' }) },
  })
  const command = await garden.send('barn', { a: 1, b: 'ON' })
  t.same(
    (await barn.takeMany(2)).map(({ topic, text }) => `${topic} ${text}`),
    ['barn/a/cmd ON', 'barn/b/cmd ON'],
  )
  for (const [name, state] of [
    ['a', 'on'],
    ['a', 'OFF'],
    ['b', '1'],
  ])
    await barn.publish(`barn/${name}`, state)
  t.equal((await garden.read(command)).status, 'delivered', 'an interlock has switched the first off again')
  await barn.publish('barn/a', 'true')
  t.equal((await garden.read(command)).status, 'completed')
})

t.test('firmware that is silent when nothing changes is taken at its last word', async (t) => {
  const garden = await Garden.start(t)
  const valve = await garden.valve({ controls: { valve: { ...VALVE.controls.valve, silentIfUnchanged: true } } })
  await report(valve, 'SHUT')
  t.match(await garden.set('barn', { valve: false }), { status: 'completed', response: { confirmedBy: 'unchanged' } })
  t.equal((await valve.take()).text, 'SHUT', 'it is sent all the same')

  await garden.reaches(await garden.send('barn', { valve: true }), 'delivered')
  const shut = await garden.send('barn', { valve: false })
  await garden.reaches(shut, 'delivered')
  await report(valve, 'OPEN')
  t.equal((await garden.read(shut)).status, 'delivered', 'not while the report of another command may be on its way')
  await report(valve, 'SHUT')

  for (const word of ['down', 'up']) await valve.publish('barn/lwt', word)
  const afterBoot = await garden.send('barn', { valve: false })
  await garden.reaches(afterBoot, 'delivered')
  await valve.sync()
  t.equal((await garden.read(afterBoot)).status, 'delivered', 'nor by a word from before it was offline')
})

t.test('a control with no state ends unconfirmed, and a button is never sent twice', async (t) => {
  const garden = await Garden.start(t)
  const controls = {
    bell: { type: 'button', commandTopic: 'barn/bell/cmd', payload: 'ring' },
    lamp: { type: 'switch', commandTopic: 'barn/lamp/cmd' },
  }
  const barn = await garden.valve({ controls })
  t.match(await garden.set('barn', { bell: true }), { status: 'completed', response: { confirmedBy: 'none' } })
  t.equal((await barn.take()).text, 'ring')
  t.match(await garden.refusal('barn', { bell: true, options: { retryCount: 1 } }), {
    status: 400,
    message: /never retried/,
  })

  await garden.server.ok('PATCH', '/workspace/config/command-retry', { defaultPolicy: { maxRetries: 5 } })
  barn.autoAck = false
  const [press, light] = [await garden.send('barn', { bell: true }), await garden.send('barn', { lamp: true })]
  await barn.takeMany(2)
  await barn.drop()
  t.match(await garden.ended(press), { status: 'failed', attempts: 1, failure: { message: /may have arrived/ } })
  const again = await garden.client(['barn/+/cmd'])
  t.match(await garden.ended(light), { status: 'completed', attempts: 2 })
  t.same(
    again.received.map(({ text }) => text),
    ['ON'],
  )
})

t.test('numbers, choices and text are checked, and sent in their templates', async (t) => {
  const garden = await Garden.start(t)
  const barn = await garden.valve({
    controls: {
      target: wired('target', {
        type: 'number',
        min: 5,
        max: 30,
        step: 0.1,
        unit: '°C',
        payload: { set: { to: '{{value}}' } },
      }),
      mode: wired('mode', { type: 'choice', options: ['Eco', 'Boost'], payload: 'mode={{ value }}' }),
      sign: wired('sign', { type: 'text', payload: '{"say":"{{ value }}"}' }),
    },
  })
  const cases = [
    [{ target: '21.3' }, '{"set":{"to":21.3}}', '21.299999', 21.299999],
    [{ MODE: 'boost' }, 'mode=Boost', 'Boost', 'Boost'],
    [
      { sign: 'a","x":"{{ value }}' },
      '{"say":"a\\",\\"x\\":\\"{{ value }}"}',
      'a","x":"{{ value }}',
      'a","x":"{{ value }}',
    ],
    [{ sign: '1.50' }, '{"say":"1.50"}', '1.50', '1.50'],
  ]
  for (const [payload, sent, reported, shown] of cases) {
    const command = await garden.send('barn', payload)
    const [name] = Object.keys(command.payload)
    t.equal((await barn.take()).text, sent)
    await barn.publish(`barn/${name}`, reported)
    t.equal((await garden.read(command)).status, 'completed')
    t.equal((await garden.device('barn')).state[name], shown)
  }
  const refusals = [
    [{ target: 31 }, '"target" takes a number from 5 up to 30 in steps of 0.1 (°C), not 31'],
    [{ target: 20.05 }, /in steps of 0.1/],
    [{ target: true }, /takes a number/],
    [{ target: '' }, /takes a number/],
    [{ mode: 'turbo' }, '"mode" takes one of "Eco", "Boost", not "turbo"'],
    [{ pump: true }, /There is no control "pump". barn has "target" \(a number .*"mode" \(one of .*"sign" \(text\)/],
    [{ constructor: true }, /There is no control/],
    [{ mode: 'Eco', Mode: 'Boost' }, '"mode" is given twice'],
    [{}, /Give a control and its value/],
  ]
  for (const [payload, message] of refusals) t.match(await garden.refusal('barn', payload), { status: 400, message })
  t.match(await garden.refusal('barn', {}, 'reboot'), { status: 400, message: /takes only the command "set"/ })
})

t.test('what takes time is executing, and fails if it stops on the way', async (t) => {
  const garden = await Garden.start(t)
  const gate = wired('gate', {
    type: 'switch',
    stateOn: 'open',
    stateOff: 'closed',
    moving: { on: 'opening', off: 'closing' },
    faults: ['jammed'],
  })
  const barn = await garden.valve({ controls: { gate } })
  const outcomeOf = async (...reports) => {
    const command = await garden.send('barn', { gate: true })
    await barn.take()
    for (const each of reports) {
      await barn.publish('barn/gate', each)
      await garden.server.clock.advance(each === 'opening' ? 200_000 : 0)
    }
    return garden.read(command)
  }
  t.match(await outcomeOf('closed', 'opening', 'open'), { status: 'completed', attempts: 1 })
  t.match(await outcomeOf('opening', 'closed'), {
    failure: { code: 'device_error', message: 'gate did not get there: the device reported "closed"' },
  })
  t.match(await outcomeOf('jammed'), { failure: { code: 'device_error', message: /"jammed"/ } })
  t.same((await garden.device('barn')).problems, [])
})

t.test('a command whose control is taken away is cancelled, and one whose topic has moved follows it', async (t) => {
  const garden = await Garden.start(t)
  await garden.server.addDevice({
    id: 'barn',
    ...VALVE,
    controls: { ...VALVE.controls, lamp: wired('lamp', { type: 'switch' }) },
  })
  const [valve, lamp] = [await garden.send('barn', { valve: true }), await garden.send('barn', { lamp: true })]
  await garden.server.ok('PATCH', '/devices/barn', {
    controls: { lamp: null, valve: { commandTopic: 'barn/new/cmd' } },
  })
  t.match((await garden.ended(lamp)).timeline.at(-1), { status: 'cancelled', note: /There is no control "lamp"/ })
  const barn = await garden.client(['barn/+/cmd'])
  await barn.publish('barn/lwt', 'up')
  t.equal((await barn.take()).topic, 'barn/new/cmd')
  await garden.reaches(valve, 'delivered')
})

t.test('silence confirms no follow-up whose command may just have been carried out', async (t) => {
  const garden = await Garden.start(t)
  const client = await garden.valve({ controls: { valve: { ...VALVE.controls.valve, silentIfUnchanged: true } } })
  await client.publish('barn/valve', { relay: { state: 'SHUT' } })
  const first = await garden.reaches(await garden.send('barn', { valve: true, options: { for: 720 } }), 'delivered')
  await garden.server.ok('DELETE', `/commands/${first.commandId}`)
  await client.takeMany(2)
  await client.sync()
  t.equal((await garden.read({ commandId: first.followUpId })).status, 'delivered')
  await garden.server.clock.advance(30_000)
  t.match(await garden.ended({ commandId: first.followUpId }), { attempts: 2, response: { confirmedBy: 'unchanged' } })
})
