/** Requests to the router and the API, each kind repeated until the server dies, and what it promised in reply. */
export class Requests {
  /** How many of each kind were acknowledged. */
  counts = { shadowUpdates: 0, schedules: 0, devices: 0 }
  #shadows = new Map()
  /** Updates that got no answer. A node that was frozen may store one after a later one. */
  #unanswered = new Set()
  #faults = []
  #paths = []
  #checked = 0
  #serial = 0

  loops(server) {
    return [
      () => this.#shadowOverMqtt(server),
      () => this.#shadowOverHttp(server),
      () => this.#schedule(server),
      () => this.#addDevices(server),
    ]
  }

  finish(server) {
    this.#checked = 0
    return this.check(server)
  }

  /** Looks for what was promised since the last call. */
  async check(server) {
    const faults = this.#faults.splice(0)
    for (const [thing, { number, version }] of this.#shadows) {
      const { body } = await server.request('GET', `/things/${thing}/shadow`)
      const stored = body.state?.reported.number
      const isKept =
        stored === number ? body.version >= version : this.#unanswered.has(stored) && body.version > version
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
      const number = this.#nextUpdate()
      client.fire('$aws/things/by-mqtt/shadow/update', { state: { reported: { number } } }, { qos: number % 3 })
      let reply
      do reply = (await client.take()).json
      while (reply.state.reported.number !== number)
      this.#noteShadow('by-mqtt', number, reply)
    }
  }

  async #shadowOverHttp(server) {
    for (;;) {
      const number = this.#nextUpdate()
      const reply = await server.ok('POST', '/things/by-http/shadow', { state: { reported: { number } } })
      this.#noteShadow('by-http', number, reply)
    }
  }

  #nextUpdate() {
    this.#unanswered.add(++this.#serial)
    return this.#serial
  }

  #noteShadow(thing, number, { version }) {
    if (version <= this.#shadows.get(thing)?.version) this.#faults.push(`lost: shadow update ${version} of ${thing}`)
    this.#unanswered.delete(number)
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
