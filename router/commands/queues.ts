import type { BrokerPort } from '../../broker/port.js'
import type { Json } from '../../common/json.js'
import { matches } from '../../common/topics.js'
import { Turns } from '../../common/turns.js'
import type { Change } from '../../persistence/change.js'
import type { Cluster } from '../../persistence/cluster/cluster.js'
import type { Due } from '../../persistence/due-index.js'
import type { DeviceMessages } from '../devices/device-messages.js'
import type { Dialects } from '../dialects/dialects.js'
import type { Shadows } from '../shadows/shadows.js'
import { answerable, type Command } from './command.js'
import { COMMAND_DUE } from './command-records.js'
import { DeviceQueue, type QueueParts } from './device-queue.js'
import type { CommandEvent } from './lifecycle.js'
import { correlatedId } from './properties.js'

interface Parts extends QueueParts {
  broker: BrokerPort
  dialects: Dialects
  messages: DeviceMessages
  shadows: Shadows
}

const isQueued = ({ status }: Command): boolean => status === 'queued'

/** All devices' queues, and all that happens to them from outside: answers, deadlines, connections, restarts. */
export class Queues {
  readonly #parts: Parts
  readonly #queues = new Map<string, DeviceQueue>()

  constructor(parts: Parts) {
    this.#parts = parts
  }

  async start(): Promise<void> {
    const { runtime, broker, principals, publisher, state, shadows, lastSent } = this.#parts
    runtime.due.handlers.set(COMMAND_DUE, (entry) => this.#onDeadline(entry))
    this.#listenForAnswers()
    broker.listening.listen((peer) => {
      const device = principals.device(peer.info.principal.name)
      if (!device) return
      publisher.welcome(device, peer, () => this.#wakeIf(device.name, isQueued))
      this.#wakeIf(device.name, isQueued)
    })
    state.changed.listen((id) =>
      this.#wakeIf(id, (command) => isQueued(command) && command.options.condition !== undefined),
    )
    // A command waits while something else has the shadow that its transport needs.
    shadows.updated.listen((id, name) => this.#wakeIf(id, (command) => isQueued(command) && command.type === name))
    principals.changed.listen((_row, old) => old?.kind === 'device' && this.#reconcile(old.name))
    // A node that has died could not say which of its commands were lost.
    broker.disconnected.listen((change, { principal }, reason) => {
      if (reason === 'SERVER_ERROR') change.afterCommit(() => this.#reconcile(principal.name))
    })
    if (runtime.cluster) this.#mirror(runtime.cluster)
    await lastSent.load()
    await this.#load(true)
    runtime.store.keepFresh(() => this.#load())
  }

  of(deviceId: string): DeviceQueue {
    const queue = this.#queues.get(deviceId) ?? new DeviceQueue(this.#parts, deviceId)
    this.#queues.set(deviceId, queue)
    return queue
  }

  /** Of one device, or of all. */
  allOpen(deviceId?: string): Command[] {
    if (deviceId !== undefined) return this.#queues.get(deviceId)?.commands() ?? []
    return [...this.#queues.values()].flatMap((queue) => queue.commands())
  }

  /** The command that a message from a device is an answer to, if it is one. */
  async commandAnsweredBy(
    deviceId: string,
    topic: string,
    body: Json,
    correlated?: string,
  ): Promise<Command | undefined> {
    const { principals, dialects, records } = this.#parts
    const device = principals.device(deviceId)
    const dialect = device && dialects.of(device)
    if (!dialect?.answerFilters.some((filter) => matches(filter, topic))) return undefined
    const queue = this.of(deviceId)
    const { lastSentId } = queue
    try {
      const reply = dialect.decode(topic, body, correlated)
      if (!reply) return undefined
      const { commandId = correlated, pick, channel } = reply
      const picked = pick?.(answerable(queue.commands()))?.commandId
      const id = commandId ?? picked ?? (channel && (await dialect.transport?.commandIn(deviceId, channel)))
      if (id) return (await records.read(id))?.value
    } catch {}
    // An answer that names no open command is most likely for the last one, which may have ended on delivery.
    return lastSentId === undefined ? undefined : (await records.read(lastSentId).catch(() => undefined))?.value
  }

  #wakeIf(deviceId: string, test: (command: Command) => boolean): void {
    const queue = this.#queues.get(deviceId)
    if (queue?.some(test)) queue.wake()
  }

  async #load(isFirst = false): Promise<void> {
    const { records, runtime } = this.#parts
    const before = runtime.cluster ? this.allOpen() : []
    for (const queue of this.#queues.values()) await queue.refresh()
    await this.#tellMissedSteps(before)
    for (const record of await records.allOpen()) {
      const { deviceId, commandId } = record.value
      const queue = this.of(deviceId)
      // Once the server runs, one that is not known may have ended since the list was read.
      if (isFirst && !runtime.cluster) queue.remember(record)
      else if (!queue.open.has(commandId)) await queue.reread(commandId)
    }
    await Promise.all([...this.#queues.keys()].map((deviceId) => this.#reconcile(deviceId)))
  }

  /** Puts right what a crash, an outage or the device's deletion has left. */
  async #reconcile(deviceId: string): Promise<void> {
    const { principals, broker } = this.#parts
    const queue = this.#queues.get(deviceId)
    for (const { commandId, status, attempts, sentVia = '' } of queue?.commands() ?? []) {
      const report = (event: CommandEvent): void => queue?.report({ commandId, event, isFact: true })
      if (!principals.device(deviceId)) report({ kind: 'cancelled', note: 'The device was deleted' })
      if (status !== 'sent') continue
      const isHere = broker.peersOf(deviceId).some(({ info }) => info.sessionIdentifier === sentVia)
      const isCarried = isHere ? queue?.carried.has(commandId) : await broker.isOpen(sentVia).catch(() => true)
      if (!isCarried) report({ kind: 'lost', attempt: attempts })
    }
    queue?.wake()
  }

  /** Each node has all open commands, since the device may connect to any of them. */
  #mirror(cluster: Cluster): void {
    const { changed } = this.#parts
    changed.listen((command, isRemote) => !isRemote && cluster.tell('command', command))
    // In turns, since a read that has to be repeated would let a later step overtake.
    const turns = new Turns()
    cluster.on<Command>('command', (step) =>
      turns.take(step.commandId, async () => {
        const queue = this.of(step.deviceId)
        await queue.reread(step.commandId)
        changed.emit(step, true)
        if (queue.some(isQueued)) queue.wake()
      }),
    )
  }

  /** Followers would wait in vain for a step that a node stored and never told of. */
  async #tellMissedSteps(before: Command[]): Promise<void> {
    const { records, changed } = this.#parts
    const tell = async ({ deviceId, commandId, timeline }: Command): Promise<void> => {
      const latest = (this.of(deviceId).open.get(commandId) ?? (await records.read(commandId)))?.value
      if (latest && latest.timeline.length > timeline.length) changed.emit(latest, true)
    }
    await Promise.all(before.map(tell))
  }

  async #onDeadline(entry: Due): Promise<void> {
    const [deviceId = '', commandId] = entry.id.split('/')
    const alongside = (change: Change): Change => this.#parts.runtime.due.remove(change, entry)
    await this.of(deviceId).submit({ commandId, event: { kind: 'tick' }, wokenAt: entry.at, alongside })
  }

  #listenForAnswers(): void {
    const { broker, dialects, messages } = this.#parts
    dialects.each((dialect) => {
      for (const filter of dialect.fetching ? [] : dialect.answerFilters) {
        if (dialect.answersLoop) broker.preventEcho(filter)
        messages.on(dialect, filter, async (device, body, { topic, properties, settleWith }) => {
          const correlated = correlatedId(properties)
          const reply = dialect.decode(topic, body, correlated)
          if (!reply) return
          const { answer: event, pick, channel } = reply
          const commandId =
            reply.commandId ?? correlated ?? (channel && (await dialect.transport?.commandIn(device.name, channel)))
          const alongside = dialect.transport?.settlesAnswers ? undefined : settleWith
          await this.of(device.name).submit({ commandId, pick, event, alongside, isFact: true })
        })
      }
    })
  }
}
