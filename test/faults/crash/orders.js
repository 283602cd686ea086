import { setTimeout as sleep } from 'node:timers/promises'
import { PATIENT } from './api.js'
import { DIALECTS, GROUP } from './devices.js'
import { hasEnded } from './ledger.js'

const NEVER_TRUE = { field: 'never', operator: '==', value: true }
const MAX_IN_FLIGHT = 2

/** Users who send commands and batches over HTTP, and follow each to its end. */
export class Orders {
  counts = { batches: 0 }
  #ledger
  #random
  #tickets = 0
  #unanswered = new Set()

  constructor(ledger, random) {
    this.#ledger = ledger
    this.#random = random
  }

  loops(server) {
    const orders = [
      ...DIALECTS.flatMap((id) => [
        () => this.#send(server, id, 'plain'),
        () => this.#sendAndCancel(server, id),
        () => this.#sendBrief(server, id),
      ]),
      () => this.#sendBatch(server),
    ]
    return orders.map((order) => async () => {
      for (;;) {
        for (const record of await order()) {
          if (hasEnded(record)) continue
          this.#ledger.noteRecord(await server.ok('GET', `/commands/${record.commandId}?wait=3600`))
        }
      }
    })
  }

  /** Repeats, with its Idempotency-Key, each request whose reply the crash took. */
  async settle(server) {
    await Promise.all([...this.#unanswered].map((request) => this.#post(server, request)))
  }

  /** A batch keeps its own counts, which must be those of its commands, and a rollout keeps its limit. */
  async close(server) {
    const statuses = new Map()
    for (const { batchId, status } of this.#ledger.records) {
      if (batchId) statuses.set(batchId, [...(statuses.get(batchId) ?? []), status].sort())
    }
    const faults = []
    for (const [batchId, found] of statuses) {
      const { counts = {} } = (await server.request('GET', `/batches/${batchId}`)).body
      const counted = Object.entries(counts).flatMap(([status, count]) => Array(Math.abs(count)).fill(status))
      if (found.length !== DIALECTS.length || String(counted.sort()) !== String(found))
        faults.push(`miscounted: batch ${batchId} counts ${JSON.stringify(counts)}, and has ${found}`)
    }
    const rolled = this.#ledger.records.filter(({ type, sentAt }) => type === 'rolled' && sentAt)
    for (const { batchId, sentAt } of rolled) {
      const out = rolled.filter(
        (each) => each.batchId === batchId && each.sentAt <= sentAt && each.completedAt > sentAt,
      )
      if (out.length > MAX_IN_FLIGHT) faults.push(`over its limit: batch ${batchId} had ${out.length} out at ${sentAt}`)
    }
    return faults
  }

  #send(server, deviceId, type, options) {
    const payload = this.#payload()
    const body = { ...payload, options: { ...PATIENT, ...options } }
    return this.#post(server, { path: `/devices/${deviceId}/commands/${type}`, body, ticket: payload.ticket })
  }

  /** The cancellation races with the sending, the delivery or the result. */
  async #sendAndCancel(server, deviceId) {
    const scheduledTime = new Date(Date.now() + this.#random.below(300)).toISOString()
    const records = await this.#send(server, deviceId, 'regretted', this.#random.pick([{}, { scheduledTime }]))
    const [{ commandId }] = records
    await sleep(this.#random.pick([0, this.#random.below(50)]))
    this.#ledger.noteCancelRequest(commandId)
    const { status, body } = await server.request('DELETE', `/commands/${commandId}`)
    if (status === 409) return records
    if (body.status !== 'cancelled') throw new Error(`A cancellation gave ${status}: ${JSON.stringify(body)}`)
    return [this.#ledger.noteRecord(body)]
  }

  /** It may expire during its own commit, in the queue, or while the server is down. */
  #sendBrief(server, deviceId) {
    const expireAfter = (1 + this.#random.below(this.#random.pick([10, 100, 1000]))) / 1000
    const condition = this.#random.below(4) === 0 ? NEVER_TRUE : undefined
    return this.#send(server, deviceId, 'brief', { expireAfter, condition })
  }

  #sendBatch(server) {
    const payload = this.#payload()
    const targets = this.#random.pick([{ group: GROUP }, { deviceIds: DIALECTS }])
    const rollout = this.#random.pick([undefined, { maxInFlight: MAX_IN_FLIGHT }])
    const body = { ...targets, type: rollout ? 'rolled' : 'batched', payload, options: PATIENT, rollout }
    return this.#post(server, { path: '/devices/batch/commands', body, ticket: payload.ticket })
  }

  #payload() {
    return { ticket: ++this.#tickets, fails: this.#random.below(5) === 0 }
  }

  async #post(server, request) {
    const { path, body, ticket } = request
    this.#unanswered.add(request)
    const reply = await server.ok('POST', path, body, { headers: { 'idempotency-key': `ticket-${ticket}` } })
    this.#unanswered.delete(request)
    if (reply.failed > 0) throw new Error(`A batch was refused in part: ${JSON.stringify(reply)}`)
    if (reply.results) this.counts.batches++
    return (reply.results ?? [reply]).map((record) => this.#ledger.noteRecord(record))
  }
}
