const OUTCOMES = ['completed', 'failed', 'cancelled', 'expired']
const RESTORE_NOTE = /^Restored from a backup/

export const hasEnded = ({ status }) => OUTCOMES.includes(status)

const wasCalledOff = (timeline) => timeline.some(({ note }) => RESTORE_NOTE.test(note))

const stepsOf = ({ timeline }) => timeline.map(({ status, timestamp }) => `${status} ${timestamp},`).join('')

/** All that the server has said of each command, and all that the devices have seen of it. */
export class Ledger {
  counts = { commands: 0, completed: 0, failed: 0, cancelled: 0, expired: 0 }
  /** How many open commands restores have said that they cancelled. */
  calledOff = 0
  #entries = new Map()
  /** The commands that were heard of since the last listing. */
  #unlisted = new Set()
  #firings = new Map()
  #faults = []

  /** The latest record of each command. */
  get records() {
    return [...this.#entries.values()].flatMap(({ record }) => record ?? [])
  }

  firingsOf(reactionId) {
    return this.#firings.get(reactionId) ?? 0
  }

  /** A record must begin with all the steps that any earlier one had. Replies may overtake each other, listings not. */
  noteRecord(record, { now = Date.now(), isLatest = false } = {}) {
    const { commandId, status, reactionId } = record
    const entry = this.#entry(commandId)
    const earlier = entry.record
    if (!earlier) this.counts.commands++
    if (!earlier && reactionId) this.#firings.set(reactionId, this.firingsOf(reactionId) + 1)
    if (earlier && !stepsOf(record).startsWith(stepsOf(earlier))) {
      if (!isLatest && stepsOf(earlier).startsWith(stepsOf(record))) return record
      this.#faults.push(`rewritten: command ${commandId} was ${stepsOf(earlier)} and is ${stepsOf(record)}`)
    }
    entry.record = record
    if (hasEnded(record) && entry.endedBy === undefined) {
      entry.endedBy = now
      this.counts[status]++
    }
    return record
  }

  noteArrival(commandId, arrival) {
    this.#entry(commandId).arrivals.push(arrival)
  }

  noteCancelRequest(commandId) {
    this.#entry(commandId).mayBeCancelled = true
  }

  /** Takes the commands made since the last listing or, with `isWhole`, all. Returns the faults found since then. */
  noteListing(records, { isWhole = false } = {}) {
    const missing = isWhole ? new Set(this.#entries.keys()) : this.#unlisted
    for (const record of records) {
      this.noteRecord(record, { isLatest: true })
      missing.delete(record.commandId)
    }
    for (const commandId of missing) {
      this.#faults.push(`lost: command ${commandId}`)
      this.#entries.delete(commandId)
    }
    this.#unlisted = new Set()
    return this.#faults.splice(0)
  }

  /** Closes the accounts, once each command has had the time to end and all have been listed. */
  close() {
    const faults = []
    const tickets = new Set()
    let calledOff = 0
    for (const [commandId, entry] of this.#entries) {
      const { deviceId, payload, timeline } = entry.record
      const kinds = faultsOf(entry)
      const ticket = `${payload.ticket} ${deviceId}`
      if (payload.ticket && tickets.has(ticket)) kinds.push('made twice')
      tickets.add(ticket)
      if (wasCalledOff(timeline) && ++calledOff > this.calledOff) kinds.push('wrong outcome')
      for (const kind of kinds) faults.push(`${kind}: command ${commandId} to ${deviceId}, ${stepsOf(entry.record)}`)
    }
    return faults
  }

  #entry(commandId) {
    if (!this.#entries.has(commandId)) {
      this.#entries.set(commandId, { arrivals: [] })
      this.#unlisted.add(commandId)
    }
    return this.#entries.get(commandId)
  }
}

function faultsOf(entry) {
  const { record, arrivals, endedBy } = entry
  const { timeline, attempts, deviceId } = record
  // A result that comes after the end is noted in a further step, with the same status.
  const outcomes = timeline.filter((step) => hasEnded(step) && !step.note?.startsWith('The device then')).length
  const sends = timeline.filter(({ status }) => status === 'sent').map(({ timestamp }) => Date.parse(timestamp))
  const lastSend = Math.max(...sends, ...arrivals.map(({ sentAfter }) => sentAfter))
  const checks = {
    'no outcome': outcomes === 0,
    'several outcomes': outcomes > 1,
    'wrong outcome': hasEnded(record) && !isDeserved(entry),
    'sent after its end': lastSend > endedBy || (outcomes > 0 && !hasEnded(timeline.at(-1))),
    'sent after its expiry': lastSend > expiryOf(record),
    'sent without a record': arrivals.length > attempts,
    'sent by two nodes': arrivals.some(({ replacedAt }) => replacedAt && sends.every((at) => at > replacedAt)),
    'sent to another device': arrivals.some((arrival) => arrival.deviceId !== deviceId),
  }
  return Object.keys(checks).filter((kind) => checks[kind])
}

function expiryOf({ timestamp, options }) {
  return Date.parse(options.scheduledTime ?? timestamp) + Math.ceil(options.expireAfter * 1000)
}

function isDeserved({ record, arrivals, mayBeCancelled }) {
  const { status, payload, failure, completedAt, deliveredAt, timeline } = record
  if (status === 'cancelled') return mayBeCancelled || wasCalledOff(timeline)
  if (status === 'expired') return Date.parse(completedAt) >= expiryOf(record) && !deliveredAt
  return arrivals.length > 0 && (payload.fails ? failure?.code === 'device_error' : status === 'completed')
}
