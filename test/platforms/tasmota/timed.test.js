// biome-ignore-all lint/suspicious/noThenProperty: the option's name
import t from 'tap'
import { TasmotaSimulator } from '../../../dist/platforms/tasmota/simulator.js'
import { Garden } from '../../router/described/support.js'

const FOR = { options: { for: 720 } }
const followUpOf = ({ followUpId }) => ({ commandId: followUpId })

async function withPump(t) {
  const garden = await Garden.start(t)
  const pump = await garden.simulate(TasmotaSimulator, 'pump')
  await garden.adopt()
  await garden.shows('pump', ({ online }) => online)
  const pass = async (seconds) => {
    await pump.flush()
    await garden.server.clock.advance(seconds * 1000)
  }
  return { garden, pump, pass }
}

t.test('a set of switches ends with their opposite, and anything else must say how it ends', async (t) => {
  const { garden, pump, pass } = await withPump(t)
  const first = await garden.set('pump', { power1: 'on', ...FOR })
  t.match(first, { status: 'completed', options: { then: { type: 'set', payload: { power1: false } } } })
  await pass(720)
  t.match(await garden.ended(followUpOf(first)), { status: 'completed', response: { confirmedBy: 'report' } })
  t.same(pump.relays, [false, false])
  t.match(await garden.refusal('pump', FOR, 'Power1'), { status: 400, message: /"for" needs "then"/ })
  t.match(await garden.refusal('pump', { power1: true, options: { for: 5, then: { payload: { power9: 0 } } } }), {
    status: 400,
  })
})

t.test('each control is a key, and a follow-up keeps those that a newer command leaves alone', async (t) => {
  const { garden, pump, pass } = await withPump(t)
  const both = await garden.set('pump', { power1: true, power2: true, ...FOR })
  await garden.set('pump', { power1: true })
  await pump.receives(({ topic, text }) => topic.endsWith('TimedPower1') && text === '')
  await pass(720)
  t.strictSame((await garden.ended(followUpOf(both))).payload, { power2: false })
  t.same(pump.relays, [true, false], "the relay's own timer has been stopped too")

  await pump.stop()
  await garden.shows('pump', ({ online }) => !online)
  const waiting = []
  for (const payload of [{ power1: true }, { power2: true }, { power1: false }])
    waiting.push(await garden.send('pump', payload))
  t.match(await Promise.all(waiting.map((each) => garden.read(each))), [
    { supersededBy: waiting[2].commandId },
    { status: 'queued' },
    { status: 'queued' },
  ])
})

t.test('a retry sets the timer to what is left of the time', async (t) => {
  const { garden, pump, pass } = await withPump(t)
  pump.isDeaf = true
  await garden.reaches(await garden.send('pump', { power1: true, ...FOR }), 'delivered')
  await pass(30)
  t.ok(await pump.receives(({ text }) => text === '690000,1'))
})

t.test('a role that must give a time may still switch off, and cannot have the follow-up switch on', async (t) => {
  const { garden } = await withPump(t)
  await garden.server.ok('PATCH', '/workspace/roles/crew/permissions', {
    commands: { set: { allowed: true, requireFor: true } },
  })
  const kim = await garden.server.addUser('kim', 'crew')
  const ask = async (body) => (await garden.server.request('POST', '/devices/pump/commands/set', body, kim)).status
  const bodies = [
    { power1: true },
    { power1: false, ...FOR },
    { power1: true, options: { for: 5, then: { payload: { power2: false } } } },
    { power1: true, ...FOR },
    { power1: 'off' },
  ]
  const statuses = []
  for (const body of bodies) statuses.push(await ask(body))
  t.same(statuses, [403, 403, 403, 202, 202])

  const set = async (body) => garden.ended(await garden.send('pump', body, 'set', kim))
  const first = await set({ power1: true, options: { for: 720, key: 'k' } })
  for (const key of ['k', 'power1']) await set({ power2: false, options: { key } })
  t.equal((await garden.read(followUpOf(first))).status, 'queued', "nor lift one control's time by setting another")
})

t.test('its own timer switches it back while the server is down', async (t) => {
  const { garden, pump } = await withPump(t)
  await garden.set('pump', { power1: true, options: { for: 720 } })
  await pump.receives(({ topic }) => topic.includes('Timed'))
  await garden.server.stop()
  await garden.server.clock.advance(719_000)
  t.equal(pump.relays[0], true)
  await garden.server.clock.advance(1000)
  t.equal(pump.relays[0], false)
})
