import { setTimeout as sleep } from 'node:timers/promises'

const TOPIC = 'default/devices/meter/telemetry'

const send = (client, count) => client.fire(TOPIC, { count }, { qos: 0, retain: true })

/** The count that the server has kept as the retained message, and as the device's state. */
async function keptCounts(server) {
  const client = await server.connect()
  await client.publish('meter/marker', 'x', { retain: true })
  await client.subscribe([TOPIC, 'meter/marker'], 0)
  await client.take('meter/marker')
  await client.end()
  const { state } = await server.ok('GET', '/devices/meter')
  return { retained: client.received[0]?.json.count ?? 0, state: state.count ?? 0 }
}

/** A device that counts at QoS 0, retained and as telemetry, and so is never acknowledged. */
export class Meter {
  counts = {}
  #needsSync
  #sent = 0
  /** The last count that must outlast a crash. */
  #safe = 0

  /** A kill must spare all that the store has taken. A power cut need only spare what a sync has followed. */
  constructor({ needsSync }) {
    this.#needsSync = needsSync
  }

  async begin(server) {
    await server.addDevice('meter')
  }

  loops(server) {
    const loop = async () => {
      for (const client = await server.connect(); ; await sleep(5)) {
        for (let n = 0; n < 5; n++) send(client, ++this.#sent)
        await client.sync()
        if (this.#needsSync) await client.publish('meter/marker', 'x', { retain: true })
        this.#safe = this.#sent
      }
    }
    return [loop]
  }

  async check(server) {
    return Object.entries(await keptCounts(server))
      .filter(([, count]) => count < this.#safe)
      .map(([kind, count]) => `lost: reading ${this.#safe}, since the meter's ${kind} is ${count}`)
  }

  finish(server) {
    return this.check(server)
  }
}

/** Cuts the power after `ms` of nothing but the meter's messages. Resolves with the age of the oldest that was lost. */
export async function cutWhileQuiet(server, { disk, random, bundle, ms }) {
  const start = () => {
    const { env } = disk.launchOptions(server)
    return server.start({ ...bundle, env: { ...env, ...bundle?.env } })
  }
  await start()
  await server.request('POST', '/devices', { id: 'meter' })
  const client = await server.connect()
  await client.publish(TOPIC, { count: 0 }, { retain: true })
  const sentAt = []
  for (const end = Date.now() + ms; Date.now() < end; await sleep(20)) send(client, sentAt.push(Date.now()))
  const cutAt = Date.now()
  await server.kill()
  disk.cutPower(server, random)
  await start()
  const kept = Math.min(...Object.values(await keptCounts(server)))
  await server.kill('SIGTERM')
  return cutAt - (sentAt[kept] ?? cutAt)
}
