import { SECOND } from '../../../dist/common/clock.js'
import { startReceiver } from '../../support/receiver.js'
import { startTestServer } from '../../support/server.js'
import { until } from '../commands/bench.js'

export const WARM = { field: 'temperature', operator: '>', value: 6 }
export const COLD_AGAIN = { field: 'temperature', operator: '<', value: 5 }
/** Longer than a message waits for company. */
export const GATHERING_MS = 3 * SECOND

/** A server with a cold store, and a default channel of the kind webhook, whose receiver is the test. */
export async function startAlerts(t, start = (options) => startTestServer(t, options), options = {}) {
  const server = await start(options)
  const receiver = await startReceiver(t)
  const addChannel = (name, more) =>
    server.ok('POST', '/channels', { name, kind: 'webhook', url: `${receiver.url}/${name}`, ...more })
  await addChannel('phone', { default: true })
  const store = await server.addDevice({ id: 'store', name: 'Cold store', groups: ['cold'] })
  const list = (query = '') => server.ok('GET', `/alerts?limit=1000&${query}`)
  const attempts = (name) => server.ok('GET', `/channels/${name}/deliveries?limit=1000`)
  /** The first step lets what is under way end, and the last what the time has set off. */
  const pass = async (ms) => {
    for (const step of [0, ms, 0]) await server.clock.advance(step)
  }
  const hear = async (name = 'phone', ...answer) => {
    const before = (await attempts(name)).length
    const call = await receiver.take(`/${name}`)
    call.answer(...answer)
    await until(
      () => attempts(name),
      ({ length }) => length > before,
    )
    return { ...JSON.parse(call.body), headers: call.headers, raw: call.body }
  }
  return {
    ...{ server, receiver, store, addChannel, list, attempts, pass, hear },
    addRule: (rule, as) => server.ok('POST', '/alert-rules', { name: 'Too warm', when: WARM, ...rule }, as),
    shows: (fits, query) => until(() => list(query), fits),
    async report(id, ...readings) {
      const client = await server.connect()
      for (const each of readings) await client.publish(`default/devices/${id}/telemetry/all`, each)
      await client.end()
    },
    /** Lets a message gather, and takes it. */
    async message(name, ...answer) {
      await pass(GATHERING_MS)
      return hear(name, ...answer)
    },
    /** Messages keep their order, so if a new alert's is the next, and tells nothing else, none was waiting. */
    async isQuiet(why) {
      await pass(GATHERING_MS)
      const { id } = await server.addDevice(`probe-${Math.random().toString(36).slice(2)}`)
      const when = { field: 'probe', operator: '==', value: 1 }
      await server.ok('POST', '/alert-rules', { name: 'Probe', deviceId: id, when, channels: ['phone'] })
      await (await server.connect()).publish(`default/devices/${id}/telemetry/all`, { probe: 1 })
      await pass(GATHERING_MS)
      t.strictSame(
        (await hear()).alerts.map(({ title }) => title),
        ['Probe'],
        why,
      )
    },
  }
}
