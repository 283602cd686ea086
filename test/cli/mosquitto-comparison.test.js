import { readFileSync } from 'node:fs'
import t from 'tap'
import { startTestServer } from '../support/server.js'
import { mosquittoMissing, runImport, startMosquitto } from './mosquitto-support.js'

/** For a long run: ACL_SEEDS=300. */
const SEEDS = Number(process.env.ACL_SEEDS ?? 5)
const PASSWORD = 'pässword: 7'
const [, HASH] = /^Living Room:(.*)$/m.exec(
  readFileSync(new URL('../fixtures/mosquitto/passwd', import.meta.url), 'utf8'),
)
const NAMES = ['a', 'me@home', 'Living Room', 'x+y', undefined]
const CLIENT_IDS = ['c0', 'b', 'c2', 'c3', '$x']
const LEVELS = ['a', 'a', 'a', 'b', 'b', 'me@home', 'Living Room', 'c0', 'c2', '%u', '']

function scenarioOf(seed) {
  let state = Math.imul(seed, 0x9e3779b1)
  const random = () => {
    state = (Math.imul(state, 1664525) + 1013904223) >>> 0
    return state / 2 ** 32
  }
  const pick = (list) => list[Math.floor(random() * list.length)]
  const some = (least, most, make) => Array.from({ length: least + Math.floor(random() * (most - least + 1)) }, make)
  const path = (levels, most) =>
    [...(random() < 0.1 ? ['$x'] : []), ...some(1, most, () => pick(levels))].join('/') || 'a'
  const filter = (...more) =>
    random() < 0.15 ? '#' : path([...LEVELS, ...Array(6).fill('+'), ...more], 2) + pick(['', '/#', '/#'])
  const rule = (keyword, ...more) => {
    const access = pick(['read', 'write', 'readwrite', 'readwrite', 'readwrite', 'deny'])
    return `${keyword} ${access} ${filter(...more)}`
  }
  const topics = () => some(0, 4, () => rule('topic'))
  const users = NAMES.filter(Boolean).flatMap((name) => (random() < 0.8 ? [`user ${name}`, ...topics()] : []))
  const patterns = some(0, 5, () => rule('pattern', '%u', '%u', '%c', '%c', '%c'))
  return {
    acl: [...topics(), ...users, ...patterns, ''].join('\n'),
    clients: NAMES.map((username, index) => ({
      login: { username, password: username && PASSWORD, clientId: CLIENT_IDS[index] },
      filters: [...some(1, 3, () => filter()), pick(['#', '#', '$x/#'])],
      isAway: random() < 0.4,
      messages: some(40, 40, () => ({ topic: path(LEVELS, 3), retain: random() < 0.3 })),
    })),
  }
}

/** What each client gets live or from its queue, and then as retained. It waits for `expected`, and looks for more. */
async function play(broker, { clients }, expected) {
  const heard = (client) =>
    [...new Set(client.received.map((each) => `${each.topic} ${each.text} ${each.retain}`))].sort()
  const results = []
  const note = async (client) => {
    while (heard(client).length < (expected?.[results.length].length ?? 0)) {
      const arrived = await new Promise((resolve) => {
        client.once('publish', () => resolve(true))
        AbortSignal.timeout(5000).addEventListener('abort', () => resolve(false))
      })
      if (!arrived) break
    }
    await client.sync()
    results.push(heard(client))
    await client.end()
  }
  const connections = []
  for (const { login, filters } of clients) {
    const client = await broker.connect({ ...login, clean: false })
    results.push((await client.subscribe(filters)).map(String))
    connections.push(client)
  }
  for (const [index, { messages, isAway }] of clients.entries()) {
    const client = connections[index]
    await Promise.all(messages.map(({ topic, retain }, n) => client.publish(topic, `${index}.${n}`, { retain })))
    if (isAway) await note(client)
  }
  for (const [index, { login, isAway }] of clients.entries()) {
    await note(isAway ? await broker.connect({ ...login, clean: false }) : connections[index])
  }
  for (const { login, filters } of clients) await note(await broker.watch(filters, login))
  return results
}

t.test(
  'with one random ACL file, the same messages arrive as from Mosquitto',
  { skip: mosquittoMissing },
  async (t) => {
    let arrivals = 0
    for (let seed = 1; seed <= SEEDS; seed++) {
      await t.test(`seed ${seed}`, async (t) => {
        const scenario = scenarioOf(seed)
        const mosquitto = await startMosquitto(t, {
          'mosquitto.conf': 'allow_anonymous true\npassword_file passwd\nacl_file acl\nmax_inflight_messages 0',
          passwd: NAMES.filter(Boolean)
            .map((name) => `${name}:${HASH}\n`)
            .join(''),
          acl: scenario.acl,
        })
        const server = await startTestServer(t, {
          settings: { anonymousRole: 'anonymous', mqttsPort: 'off', httpsPort: 'off' },
        })
        await runImport(server, mosquitto.config)
        const expected = await play(mosquitto, scenario)
        arrivals += expected.slice(NAMES.length).flat().length
        t.strictSame(await play(server, scenario, expected), expected, 'the same messages', { acl: scenario.acl })
      })
    }
    t.ok(arrivals > SEEDS * 10, `${arrivals} arrivals were compared`)
  },
)
