import { monitorEventLoopDelay } from 'node:perf_hooks'
import { Counter, Gauge, Histogram, Registry } from 'prom-client'
import { SECOND } from '../common/clock.js'
import { SERVER_CODES } from '../router/alerts/alert.js'
import { FINAL_STATUSES, OPEN_STATUSES } from '../router/commands/command.js'
import type { Services } from './api.js'

const buckets = [0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 1, 5, 30, 300, 3600]
const LOOP_RESOLUTION_MS = 20

type Reading = number | Record<string, number>

/** This node's figures for Prometheus. All but the two histograms are read only when they are asked for. */
export class Metrics {
  readonly registry = new Registry()
  readonly #services: Services
  readonly #loopDelay = monitorEventLoopDelay({ resolution: LOOP_RESOLUTION_MS })

  constructor(services: Services) {
    this.#services = services
  }

  start(): void {
    const { runtime, broker, queues, host } = this.#services
    this.#loopDelay.enable()
    this.#gauge('connections', 'MQTT clients that are logged in', () => broker.load().connections)
    this.#gauge('queued_messages', 'Messages in the queues of persistent sessions', () => broker.load().queuedMessages)
    this.#gauge('store_up', 'Whether the store can be written', () => (runtime.store.outage ? 0 : 1))
    this.#gauge('resident_memory_bytes', 'Resident memory, with mapped pages of the embedded store', () =>
      process.memoryUsage.rss(),
    )
    this.#gauge('event_loop_delay_seconds', 'Since the last scrape', () => this.#takeLoopDelay(), 'quantile')
    this.#gauge(
      'open_commands',
      'Commands that have not ended',
      async () => countBy(OPEN_STATUSES, await queues.allOpen().catch(() => queues.held())),
      'status',
    )
    this.#gauge(
      'last_backup_timestamp_seconds',
      'When the server last backed itself up, or 0',
      () => new Date(host.upkeep?.backups.state.last?.createdAt ?? 0).getTime() / SECOND,
    )
    this.#gauge(
      'disk_free_bytes',
      'Room on the disk of a folder',
      async () =>
        Object.fromEntries(((await host.upkeep?.disks.measure()) ?? []).map(({ use, freeBytes }) => [use, freeBytes])),
      'folder',
    )
    this.#counter('messages_total', 'MQTT messages', () => broker.load().messages, 'direction')
    this.#counter(
      'drops_total',
      'What was dropped or refused',
      () => Object.fromEntries(runtime.drops.counts),
      'reason',
    )
    this.#watchCommands()
    this.#watchAlerts()
  }

  stop(): void {
    this.#loopDelay.disable()
  }

  #watchCommands(): void {
    const { commandChanged, runner } = this.#services
    const registers = [this.registry]
    const ended = countBy(FINAL_STATUSES, [])
    const latency = new Histogram({
      name: 'signalbox_command_latency_seconds',
      help: 'From a command being due to its completion',
      buckets,
      registers,
    })
    const lateness = new Histogram({
      name: 'signalbox_schedule_lateness_seconds',
      help: 'From a run being due to its commit',
      buckets,
      registers,
    })
    this.#counter('commands_total', 'Commands that have ended', () => ended, 'outcome')
    commandChanged.listen(({ status, createdAt, completedAt, options: { scheduledTime } }, isRemote) => {
      if (completedAt === undefined || isRemote) return
      ended[status] = (ended[status] ?? 0) + 1
      const dueAt = Math.max(createdAt, scheduledTime ? Date.parse(scheduledTime) : 0)
      if (status === 'completed') latency.observe(Math.max(0, completedAt - dueAt) / SECOND)
    })
    runner.ran.listen((lateMs) => lateness.observe(lateMs / SECOND))
  }

  #watchAlerts(): void {
    const { alerts, alertRecords, channels, webhookSender } = this.#services
    const fired = countBy(['rule', ...Object.keys(SERVER_CODES)], [])
    const sent = countBy(['delivered', 'retrying', 'failed'], [])
    const open = (): Reading => countBy(['firing', 'acknowledged'], alertRecords.open())
    const failing = (): number => channels.list().filter((channel) => channels.isFailing(channel)).length
    this.#gauge('alerts', 'Alerts that are not resolved', open, 'status')
    this.#counter('alerts_total', 'Alerts that have fired', () => fired, 'code')
    this.#gauge('failing_channels', 'Channels whose messages do not get through', failing)
    this.#counter('channel_attempts_total', 'Attempts to send a message over a channel', () => sent, 'outcome')
    alerts.fired.listen(({ code }) => {
      fired[code] = (fired[code] ?? 0) + 1
    })
    webhookSender.attempted.listen((change, { delivery, attempt: { outcome } }) => {
      if (!channels.withUid(delivery.owner)) return
      change.afterCommit(() => {
        sent[outcome] = (sent[outcome] ?? 0) + 1
      })
    })
  }

  #takeLoopDelay(): Reading {
    // The monitor measures the whole time between two of its own ticks.
    const seconds = (percentile: number): number =>
      Math.max(0, this.#loopDelay.percentile(percentile) / 1e6 - LOOP_RESOLUTION_MS) / SECOND
    const reading = { '0.5': seconds(50), '0.99': seconds(99), '1': seconds(100) }
    this.#loopDelay.reset()
    return reading
  }

  #gauge(name: string, help: string, read: () => Reading | Promise<Reading>, label?: string): void {
    const gauge: Gauge = new Gauge({
      ...this.#naming(name, help, label),
      collect: async () => refill(gauge, await read(), label),
    })
  }

  #counter(name: string, help: string, read: () => Reading, label: string): void {
    const counter: Counter = new Counter({
      ...this.#naming(name, help, label),
      collect: () => refill(counter, read(), label),
    })
  }

  #naming(
    name: string,
    help: string,
    label: string | undefined,
  ): { name: string; help: string; labelNames: string[]; registers: Registry[] } {
    return { name: `signalbox_${name}`, help, labelNames: label ? [label] : [], registers: [this.registry] }
  }
}

function refill(metric: Counter | Gauge, reading: Reading, label = ''): void {
  metric.reset()
  if (typeof reading === 'number') metric.inc(reading)
  else for (const [value, count] of Object.entries(reading)) metric.inc({ [label]: value }, count)
}

function countBy(statuses: readonly string[], commands: { status: string }[]): Record<string, number> {
  const counts = Object.fromEntries(statuses.map((status) => [status, 0]))
  for (const { status } of commands) counts[status] = (counts[status] ?? 0) + 1
  return counts
}
