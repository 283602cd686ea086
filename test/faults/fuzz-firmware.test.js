import t from 'tap'
import { loadPlatforms } from '../../dist/platforms/platforms.js'
import { Garden } from '../router/described/support.js'
import { seededRandom } from './random.js'

const ROUNDS = Number(process.env.FUZZ_ROUNDS ?? 600)
const ODD = [
  null,
  true,
  0,
  -1,
  1e308,
  '',
  ' ',
  '+',
  '#',
  '$x',
  '~',
  '__proto__',
  'constructor',
  '{{',
  '\0',
  '\ud800',
  'x'.repeat(3000),
  [],
  [null],
  [[]],
  {},
]
const KEYS = [
  '__proto__',
  'constructor',
  'toString',
  'options',
  '',
  'POWER',
  'Command',
  'error',
  'result',
  'cover:0',
  'availability',
  'avty',
  'cmps',
  'val_tpl',
  'cmd_tpl',
  'schema',
  'features',
  '~',
]

/** The value with one of its parts, or keys, replaced. */
function mutated(value, random) {
  if (typeof value !== 'object' || value === null || random.below(12) === 0)
    return random.pick([...ODD, { toString: 1 }])
  const entries = Object.entries(value)
  const [at, how] = [random.below(entries.length), random.below(6)]
  if (how === 0 || entries.length === 0) entries.push([random.pick(KEYS), random.pick([...ODD, { toString: 1 }])])
  else if (how === 1) entries[at][0] = random.pick(KEYS)
  else entries[at][1] = mutated(entries[at][1], random)
  return Array.isArray(value) ? entries.map(([, each]) => each) : Object.fromEntries(entries)
}

t.test('no announcement or report, however mangled, costs its sender the connection or breaks a device', async (t) => {
  const garden = await Garden.start(t)
  const { server } = garden
  const recorder = await garden.client(['#'])
  const login = {
    url: `mqtt://127.0.0.1:${server.ports.mqtt}`,
    username: 'garden',
    password: garden.login.token,
    clock: server.clock,
  }
  const simulators = []
  for (const { name, simulateFirmware } of await loadPlatforms())
    if (simulateFirmware) simulators.push(await simulateFirmware({ ...login, name: `${name}-a1` }))
  if (simulators.length === 0) return t.pass('no platform simulates a firmware', { skip: true })
  for (const each of simulators) await each.sendTelemetry()
  await garden.adopt()
  for (const { id, controls } of await server.ok('GET', '/devices')) {
    const [name] = Object.entries(controls).find(([, { type }]) => type === 'switch') ?? []
    if (name) await garden.set(id, { [name]: true })
  }
  for (const each of simulators) await each.stop()
  await recorder.end()

  const samples = recorder.received.filter(({ text }) => /^[[{]/.test(text))
  const random = seededRandom(26)
  const client = await garden.client()
  for (let round = 0; round < ROUNDS; round += 20) {
    const some = Array.from({ length: 20 }, () => random.pick(samples))
    await Promise.all(
      some.map(({ topic, json }) => client.publish(topic, JSON.stringify(mutated(mutated(json, random), random)))),
    )
    if (round % 100 === 0) await garden.adopt()
  }
  t.ok(samples.length > simulators.length)
  t.same(
    server.log.lines.filter(({ level, err }) => level === 'error' || err),
    [],
  )
  await server.restart()
  for (const path of ['/devices', '/discovered']) t.equal((await server.request('GET', path)).status, 200)
})
