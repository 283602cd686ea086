import { setTimeout as sleep } from 'node:timers/promises'
import { LAST_WAIT_MS, listAll, PATIENT } from './api.js'
import { DIALECTS, GROUP } from './devices.js'

const COMMAND = { type: 'timed', options: PATIENT }

/** One schedule that sends a batch each second, and many that send one command, due at about the time of the kill. */
export class Timetable {
  counts = { runs: 0 }
  /** How many schedules' overdue runs restores have said that they skipped. */
  calledOff = 0
  #random
  #everySecond
  #oneOffs = []

  constructor(random) {
    this.#random = random
  }

  async begin(server) {
    this.#everySecond = await this.#add(server, { cron: '* * * * * *' }, { group: GROUP })
  }

  async loop(server) {
    for (;;) {
      const time = new Date(Date.now() + this.#random.below(200)).toISOString()
      this.#oneOffs.push(await this.#add(server, { time }, { deviceId: this.#random.pick(DIALECTS) }))
      await sleep(this.#random.below(50))
    }
  }

  /** Afterwards no schedule makes another command. */
  async stop(server) {
    await server.ok('PATCH', `/schedules/${this.#everySecond}`, { status: 'paused' })
    for (const giveUpAt = Date.now() + LAST_WAIT_MS; Date.now() < giveUpAt; await sleep(50)) {
      const [next] = await server.ok('GET', '/schedules?sort=next&limit=1')
      if (!next || Date.parse(next.nextRunAt) > giveUpAt) return
    }
  }

  async close(server, records) {
    const made = new Map([this.#everySecond, ...this.#oneOffs].map((scheduleId) => [scheduleId, []]))
    // A schedule whose reply was lost is known by its commands alone.
    for (const { scheduleId } of records) if (scheduleId && !made.has(scheduleId)) made.set(scheduleId, [])
    for (const record of records) made.get(record.scheduleId)?.push(record)
    const faults = []
    let skipped = 0
    for (const [scheduleId, commands] of made) {
      const runs = await listAll(server, `/schedules/${scheduleId}/runs`).catch(() => [])
      const isOneOff = scheduleId !== this.#everySecond
      this.counts.runs += runs.filter(({ outcome }) => outcome === 'ran').length
      for (const fault of runFaults(scheduleId, runs.reverse(), commands)) faults.push(fault)
      if (!isOneOff) continue
      if (runs.length > 1) faults.push(`repeated: run of ${scheduleId}`)
      if (runs.length === 0 || (runs[0].outcome === 'missed' && ++skipped > this.calledOff))
        faults.push(`lost: run of ${scheduleId}`)
    }
    return faults
  }

  async #add(server, schedule, target) {
    const body = { name: 'Crash test', schedule, command: { ...target, ...COMMAND } }
    return (await server.ok('POST', '/schedules', body)).scheduleId
  }
}

/** Runs, oldest first, must be a second apart. Each must have made its commands, and each command must have its run. */
export function runFaults(scheduleId, runs, commands) {
  const faults = []
  const unclaimed = new Map()
  for (const { batchId, commandId } of commands) {
    unclaimed.set(batchId ?? commandId, (unclaimed.get(batchId ?? commandId) ?? 0) + 1)
  }
  runs.forEach(({ dueAt, ranAt, outcome, batchId, commandId }, index) => {
    const fault = (kind) => faults.push(`${kind}: run of ${scheduleId} at ${dueAt}`)
    const before = runs[index - 1]
    const gap = before ? Date.parse(dueAt) - Date.parse(before.dueAt) : 1000
    if (gap < 1000) fault('repeated')
    if (gap > 1000 && !before.missedUntil) fault('follows a gap')
    if (outcome === 'failed') fault('failed')
    if (outcome !== 'ran') return
    if (ranAt < dueAt) fault('early')
    if (unclaimed.get(batchId ?? commandId) !== (batchId ? DIALECTS.length : 1)) fault('without its commands')
    unclaimed.delete(batchId ?? commandId)
  })
  for (const id of unclaimed.keys()) faults.push(`without a run: ${id} of ${scheduleId}`)
  return faults
}
