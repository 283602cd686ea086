import { mkdirSync, rmSync } from 'node:fs'
import { join } from 'node:path'
import t from 'tap'
import { readPins } from '../../dist/agent/config/pins.js'
import { REQUESTS, startBench } from './support.js'

const TOGGLE = { module: 'gpio', subCommand: 'toggle', options: { pin: 'led' } }

t.test('it announces operations whose examples all work, and answers the heartbeat', async (t) => {
  const { server, start, send } = await startBench(t)
  const watcher = await server.watch(['dt/neo/operations/hubble/res/#', 'dt/neo/heartbeat/res'])
  await start()
  const { availableOperations } = (await watcher.take()).json
  const typeOf = ({ module, subCommand }) => (subCommand ? `${module}.${subCommand}` : module)
  t.same(availableOperations.map(typeOf), [
    ...['open', 'close', 'update', 'test', 'colorDemo', 'displayAll'].map((name) => `neopolitan.${name}`),
    ...['write', 'read', 'toggle', 'pulse'].map((name) => `gpio.${name}`),
    'print',
  ])
  for (const operation of availableOperations) {
    t.equal((await send(typeOf(operation), operation.options)).status, 'completed', operation.friendlyName)
  }
  await watcher.publish('dt/neo/operations/hubble/req', { responseTopic: 'dt/neo/operations/hubble/res/mine' })
  t.same((await watcher.take('dt/neo/operations/hubble/res/mine')).json, { availableOperations })
  await watcher.publish('dt/neo/heartbeat/req', '')
  t.same((await watcher.take('dt/neo/heartbeat/res')).json, { clientId: 'hubble' })
})

t.test('pins take values as text, and a bad command fails with its cause and changes nothing', async (t) => {
  const { start, send } = await startBench(t)
  const agent = await start()
  for (const [value, meant] of Object.entries({ true: true, 0: false, 1: true, ' OFF ': false, on: true })) {
    await send('gpio.write', { pin: 'led', value })
    t.has((await send('gpio.read', { pin: 'LED' })).response, { pin: 'led', value: meant })
  }
  const changes = agent.said(/^led is|^The display/)
  for (const [type, payload, cause] of [
    ['gpio.write', { pin: 'led', value: 'maybe' }, /value must be true or false/],
    ['gpio.write', { pin: 'led', value: null }, /value is missing/],
    ['gpio.write', { pin: 'button', value: true }, /button is an input/],
    ['gpio.toggle', { pin: 'constructor' }, /pin must be one of led, button/],
    ['gpio.pulse', { pin: 'led', value: false, ms: -1 }, /ms must be from 1/],
    ['gpio.explode', {}, /subCommand must be one of write, read/],
    ['shell', { data: 'reboot' }, /module must be one of neopolitan, gpio, print/],
    ['neopolitan.update', { say: 'Hi', speed: 'ludicrous' }, /speed must be slow/],
  ]) {
    t.match(await send(type, payload), { status: 'failed', failure: { code: 'device_error', message: cause } })
  }
  t.equal(agent.said(/^led is|^The display/), changes)
})

t.test('a pulse ends by itself, unless a later command has set the pin', async (t) => {
  const { start, send } = await startBench(t)
  const { clock } = await start()
  const led = async () => (await send('gpio.read', { pin: 'led' })).response.value
  await send('gpio.pulse', { pin: 'led', ms: '250' })
  t.equal(await led(), true)
  t.equal(clock.fire(), 250)
  t.equal(await led(), false)
  await send('gpio.pulse', { pin: 'led', ms: 250 })
  await send('gpio.write', { pin: 'led', value: true })
  t.notOk([...clock.timers].some(({ ms }) => ms === 250))
})

t.test("a timed write returns by the agent's own timer, with the server gone", async (t) => {
  const { start, send, server } = await startBench(t)
  const agent = await start()
  const timed = (payload) => ({
    pin: 'led',
    value: true,
    options: JSON.parse(`{"for": 720, "then": {"payload": ${payload}}}`),
  })
  t.match(await send('gpio.write', timed('{"pin": "lde", "value": false}')), { failure: { message: /pin must be/ } })
  t.equal(agent.said(/^led is on/), 0, 'what could not be ended is not begun')
  await send('gpio.write', timed('{"pin": "led", "value": false}'))
  await server.stop()
  const timer = [...agent.clock.timers].find(({ ms }) => ms === 720_000)
  timer.callback()
  t.same([agent.said(/^led is on/), agent.said(/^led is off/)], [1, 1])
})

t.test('options alone open the display, and a null one stays as it is', async (t) => {
  const { start, ask, shadow } = await startBench(t)
  await start()
  await ask({ module: 'neopolitan', options: { say: 'One', speed: '0.2', wrap: 'false', color: [255, 0, 16] } })
  await ask(JSON.stringify(JSON.stringify({ module: 'neopolitan', options: { say: 2, speed: null, wrap: null } })))
  const { reported } = await shadow(({ reported }) => reported.display.say === '2')
  t.strictSame(reported.display, { open: true, say: '2', speed: 0.2, wrap: false, color: '#ff0010' })
})

t.test('a commandId runs once, also across a restart, and gets the same answer', async (t) => {
  const { start, ask } = await startBench(t)
  const first = await start()
  const answer = await ask({ ...TOGGLE, commandId: 'c1' })
  t.same(await ask({ ...TOGGLE, commandId: 'c1' }), answer)
  t.equal(first.said(/^led is/), 1)
  await first.stop()
  const second = await start()
  t.same(await ask({ ...TOGGLE, commandId: 'c1' }), answer)
  t.equal(second.said(/^led is/), 0)
  await ask(TOGGLE)
  await ask(TOGGLE)
  t.equal(second.said(/^led is/), 2, 'a command with no id runs each time')
})

t.test('a command that cannot be recorded does not run', async (t) => {
  const { start, send, login } = await startBench(t)
  const agent = await start()
  const journal = join(login.stateDir, 'hubble.commands.jsonl')
  rmSync(journal)
  mkdirSync(journal)
  t.match((await send('gpio.toggle', { pin: 'led' })).failure.message, /could not be recorded in --state-dir/)
  t.equal(agent.said(/^led is/), 0)
  rmSync(journal, { recursive: true })
  t.equal((await send('gpio.toggle', { pin: 'led' })).status, 'completed')
})

t.test('a retained command is ignored, and garbage and bad response topics do no harm', async (t) => {
  const { start, ask, user } = await startBench(t)
  await user.publish(REQUESTS, TOGGLE, { retain: true })
  const agent = await start()
  await agent.log.seen(/Ignored a retained command/)
  for (const garbage of ['{', 'null', '[]', Buffer.of(0xff, 0xfe, 0xfd), { module: 'gpio', options: 5 }]) {
    t.equal((await ask(garbage)).commandResponse, null)
  }
  for (const responseTopic of ['a/#', '$aws/things/hubble/shadow/delete', REQUESTS, 7]) {
    t.ok((await ask({ module: 'print', data: 'a\x1b[2Jb', responseTopic })).commandResponse)
  }
  t.equal(agent.said(/^print: a\\u001b\[2Jb$/), 4)
  t.equal(agent.said(/^led is|Lost/), 0)
})

t.test('outputs start and end at their safe value, and the shadow is told', async (t) => {
  const { start, send, shadow } = await startBench(t)
  const agent = await start({ pins: readPins({ brake: { line: 5, direction: 'out', safe: true } }) })
  t.same((await shadow()).reported.pins, { brake: true })
  await send('gpio.pulse', { pin: 'brake', ms: 60_000 })
  await send('neopolitan.open')
  t.same((await shadow(({ reported }) => reported.display.open)).reported.pins, { brake: false })
  await agent.stop()
  t.same((await shadow(({ reported }) => !reported.display.open)).reported.pins, { brake: true })
  t.equal(agent.clock.timers.size, 0)
})
