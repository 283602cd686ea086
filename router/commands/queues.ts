import type { BrokerPort } from '../../broker/port.js'
import type { Json } from '../../common/json.js'
import { matches } from '../../common/topics.js'
import type { Change } from '../../persistence/change.js'
import type { Due } from '../../persistence/due-index.js'
import type { DeviceMessages } from '../devices/device-messages.js'
import { loadDeviceValues } from '../devices/device-values.js'
import type { Reply } from '../dialects/dialect.js'
import type { Dialects } from '../dialects/dialects.js'
import type { Shadows } from '../shadows/shadows.js'
import { answerable, type Command } from './command.js'
import { COMMAND_DUE } from './command-records.js'
import { DeviceQueue, type QueueParts } from './device-queue.js'
import { correlatedId } from './properties.js'
import { QueueRecovery } from './queue-recovery.js'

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
  readonly #recovery: QueueRecovery

  constructor(parts: Parts) {
    this.#parts = parts
    this.#recovery = new QueueRecovery({
      ...parts,
      queues: this.#queues,
      queueOf: (id) => this.of(id),
      dropIfIdle: this.#dropIfIdle,
    })
  }

  async start(): Promise<void> {
    const { runtime, broker, principals, publisher, state, shadows, lastSent, records } = this.#parts
    runtime.due.handlers.set(COMMAND_DUE, (entry) => this.#onDeadline(entry))
    this.#listenForAnswers()
    broker.listening.listen((peer) => {
      const device = principals.device(peer.info.principal.name)
      if (!device) return
      publisher.welcome(device, peer, () => this.#wakeIf(device.name, isQueued))
      this.#wakeIf(device.name, isQueued)
    })
    state.changed.listen((id) => {
      // If the device is offline and fetches its commands, no node has them in memory.
      if (!runtime.nodes.holds(id) && principals.device(id)) this.of(id).wake()
      else this.#wakeIf(id, (command) => isQueued(command) && command.options.condition !== undefined)
    })
    // A command waits while something else has the shadow that its transport needs.
    shadows.updated.listen(({ thing, name }) =>
      this.#wakeIf(thing, (command) => isQueued(command) && command.type === name),
    )
    principals.changed.listen((_row, old) => old?.kind === 'device' && this.#recovery.repairLater(old.name))
    // A node that has died could not say which of its commands were lost.
    broker.disconnected.listen((change, { principal }, reason) => {
      if (reason === 'SERVER_ERROR') change.afterCommit(() => this.#recovery.repairLater(principal.name))
    })
    runtime.nodes.holding.listen((id) => {
      const { open } = this.of(id)
      const hasWork = open.isHeld || open.some(isQueued)
      open.reset()
      if (hasWork) this.#recovery.repairLater(id)
    })
    records.savedElsewhere.listen((saved, { position }) => {
      const { deviceId } = saved.command
      this.of(deviceId).take(saved, position, true)
      this.#wakeIf(deviceId, isQueued)
      this.#dropIfIdle(deviceId)
    })
    await loadDeviceValues(lastSent, principals)
    await this.#recovery.start()
  }

  of(deviceId: string): DeviceQueue {
    const queue = this.#queues.get(deviceId) ?? new DeviceQueue(this.#parts, deviceId, this.#dropIfIdle)
    this.#queues.set(deviceId, queue)
    return queue
  }

  /** Something has changed that may let a command to the device go. */
  wakeIfWaiting(deviceId: string): void {
    this.#wakeIf(deviceId, isQueued)
  }

  /** The open commands that are in this node's memory, of one device or of all. */
  held(deviceId?: string): Command[] {
    if (deviceId !== undefined) return this.#queues.get(deviceId)?.open.all() ?? []
    return [...this.#queues.values()].flatMap((queue) => queue.open.all())
  }

  /** Like `held`, but with those of other nodes' devices and of those that are offline. */
  async allOpen(deviceId?: string): Promise<Command[]> {
    const { runtime, records } = this.#parts
    return runtime.nodes.holds() ? this.held(deviceId) : (await records.readOpen(deviceId)).map(({ value }) => value)
  }

  /** What counting needs, for each of these devices whose open commands are not in memory. */
  async readBases(deviceIds: string[]): Promise<Map<string, number> | undefined> {
    const { runtime, principals } = this.#parts
    if (runtime.nodes.holds()) return undefined
    const unknown = deviceIds.filter((id) => principals.device(id) && !this.of(id).open.isLoaded)
    return new Map(await Promise.all(unknown.map(async (id) => [id, await this.of(id).open.readBase()] as const)))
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
    const { lastSentId } = queue.sender
    try {
      const reply = dialect.decode(topic, body, correlated)
      if (!reply) return undefined
      const { commandId = correlated, pick, channel } = reply
      const picked = pick?.(answerable(queue.open.all()))?.commandId
      const id = commandId ?? picked ?? (channel && (await dialect.transport?.commandIn(deviceId, channel)))
      if (id) return (await records.read(id))?.value
    } catch {}
    // An answer that names no open command is most likely for the last one, which may have ended on delivery.
    return lastSentId === undefined ? undefined : (await records.read(lastSentId).catch(() => undefined))?.value
  }

  #wakeIf(deviceId: string, test: (command: Command) => boolean): void {
    const queue = this.#queues.get(deviceId)
    if (queue?.open.some(test)) queue.wake()
  }

  readonly #dropIfIdle = (deviceId: string): void => {
    if (this.#queues.get(deviceId)?.isIdle && !this.#parts.principals.device(deviceId)) this.#queues.delete(deviceId)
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
          const { command } = await this.of(device.name).submit({ commandId, pick, event, alongside, isFact: true })
          if (!command && !commandId) await this.#answerCancelled(device.name, reply)
        })
      }
    })
  }

  /** An answer with no id that fits no open command may be for the last one sent, if that was cancelled meanwhile. */
  async #answerCancelled(deviceId: string, { pick, answer: event }: Reply): Promise<void> {
    const queue = this.of(deviceId)
    const commandId = queue.sender.lastSentId
    const last = pick && commandId ? (await this.#parts.records.read(commandId))?.value : undefined
    if (last?.status === 'cancelled' && pick?.([last])) await queue.submit({ commandId, event, isFact: true })
  }
}
