import t from 'tap'
import { readPins } from '../../dist/agent/config/pins.js'
import { DesiredState } from '../../dist/agent/desired-state.js'
import { StateFolder } from '../../dist/agent/state-folder.js'
import { scratchFolder } from '../support/folders.js'
import { SHADOW, startBench } from './support.js'

const desire = (server, desired) => server.ok('POST', SHADOW, { state: { desired } })

t.test('a state that was desired while it was away is applied and cleared', async (t) => {
  const { server, start, shadow } = await startBench(t)
  await desire(server, { pins: { led: 'on' }, display: { say: 'Back soon', color: 'Red' } })
  await start()
  t.strictSame(await shadow(), {
    reported: {
      pins: { led: true, button: false },
      display: { open: true, say: 'Back soon', speed: 'medium', wrap: true, color: 'red' },
    },
  })
})

t.test('an old desired value never undoes a newer command', async (t) => {
  const { server, start, send, shadow } = await startBench(t)
  await desire(server, { pins: { led: true } })
  await server.ok('POST', '/devices/hubble/commands/gpio.write', { pin: 'led', value: false })
  const agent = await start()
  t.equal((await send('gpio.read', { pin: 'led' })).response.value, false, 'when both waited for the agent')

  await desire(server, { pins: { led: false } })
  await shadow(({ desired }) => desired)
  await shadow(({ desired }) => !desired)
  await send('gpio.write', { pin: 'led', value: true })
  t.equal((await send('gpio.read', { pin: 'led' })).response.value, true, 'when the desired value made no delta')
  t.equal(agent.said(/^led is/), 3)
})

t.test('a burst of desired values is applied once each, in order, and all are cleared', async (t) => {
  const { start, shadow, user } = await startBench(t)
  const agent = await start()
  const texts = Array.from({ length: 30 }, (_, index) => `n${index}`)
  for (const say of texts) user.fire('$aws/things/hubble/shadow/update', { state: { desired: { display: { say } } } })
  await shadow(({ desired, reported }) => !desired && reported.display.say === 'n29')
  t.same(
    agent.log.lines.flatMap(({ msg }) => /shows "(.*)"/.exec(msg)?.[1] ?? []),
    texts,
  )
})

t.test(
  'a desired value whose clearing was lost is not applied again after a restart, but a later one is',
  async (t) => {
    const written = []
    const pins = { named: (name) => name, write: (...call) => written.push(call) }
    const folder = new StateFolder(scratchFolder(), 'hubble')
    const fetchAfterRestart = (timestamp) => {
      const desiredState = new DesiredState({ pins, folder, log: t.fail })
      desiredState.open()
      desiredState.takeAll({ pins: { led: true } }, { pins: { led: { timestamp } } })
      t.strictSame(desiredState.clearing, { pins: null })
      return written.length
    }
    t.same([100, 100, 101].map(fetchAfterRestart), [1, 1, 2])
  },
)

t.test('what cannot be applied stays desired, and does not hold up the rest', async (t) => {
  const { server, start, shadow } = await startBench(t)
  const agent = await start()
  const unfit = { pins: { button: true, nope: true }, display: { speed: 'warp' }, mine: 1 }
  await desire(server, { ...unfit, pins: { ...unfit.pins, led: true }, display: { ...unfit.display, wrap: false } })
  const { desired, reported } = await shadow(({ reported }) => reported.pins.led)
  t.same(desired, unfit)
  t.has(reported.display, { open: false, wrap: false, speed: 'medium' })
  t.equal(agent.said(/^Did not apply/), 3)
})

t.test('pins that have left the config leave the shadow, and a deleted shadow is reported again', async (t) => {
  const { server, start, shadow } = await startBench(t)
  await (await start()).stop()
  await start({ pins: readPins({ fan: { line: 4, direction: 'out' } }) })
  t.same((await shadow(({ reported }) => 'fan' in reported.pins)).reported.pins, { fan: false })
  await server.ok('DELETE', SHADOW)
  t.same((await shadow()).reported.pins, { fan: false })
})
