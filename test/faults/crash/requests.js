/** Requests to the router and the API, each kind repeated until the server dies, and what it promised in reply. */
export class Requests {
  /** How many of each kind were acknowledged. */
  counts = { shadowUpdates: 0, schedules: 0, devices: 0 }
  #shadows = new Map()
  #paths = []
  #checked = 0
  #serial = 0

  loops(server) {
    return [
      this.#shadowOverMqtt(server),
      this.#shadowOverHttp(server),
      this.#schedule(server),
      this.#addDevices(server),
    ]
  }

  finish(server) {
    this.#checked = 0
    return this.check(server)
  }

  /** Looks for what was promised since the last call. */
  async check(server) {
    const faults = []
    for (const [thing, { number, version }] of this.#shadows) {
      const { body } = await server.request('GET', `/things/${thing}/shadow`)
      const isKept = body.state?.reported.number >= number && body.version >= version
      if (!isKept) faults.push(`lost: shadow update ${version} of ${thing}`)
    }
    for (const path of this.#paths.slice(this.#checked)) {
      if ((await server.request('GET', path)).status !== 200) faults.push(`lost: ${path}`)
    }
    this.#checked = this.#paths.length
    return faults
  }

  async #shadowOverMqtt(server) {
    const client = await server.watch('$aws/things/by-mqtt/shadow/update/accepted', { qos: 0 })
    for (;;) {
      const number = ++this.#serial
      client.fire('$aws/things/by-mqtt/shadow/update', { state: { reported: { number } } }, { qos: number % 3 })
      this.#noteShadow('by-mqtt', number, (await client.take()).json)
    }
  }

  async #shadowOverHttp(server) {
    for (;;) {
      const number = ++this.#serial
      const reply = await server.ok('POST', '/things/by-http/shadow', { state: { reported: { number } } })
      this.#noteShadow('by-http', number, reply)
    }
  }

  #noteShadow(thing, number, { version }) {
    this.#shadows.set(thing, { number, version })
    this.counts.shadowUpdates++
  }

  async #schedule(server) {
    const client = await server.watch('cmd/neo/schedule/res', { qos: 0 })
    const request = { publishTopic: 'later', executeAt: '2099-01-01T00:00:00Z', operation: { module: 'lamp' } }
    for (;;) {
      client.fire('cmd/neo/schedule/req', request)
      const { json, text } = await client.take()
      if (!json.success) throw new Error(`A schedule was refused: ${text}`)
      this.#paths.push(`/schedules/${json.scheduleID}`)
      this.counts.schedules++
    }
  }

  async #addDevices(server) {
    for (;;) {
      const { id } = await server.addDevice(`device-${++this.#serial}`)
      this.#paths.push(`/devices/${id}`)
      this.counts.devices++
    }
  }
}
