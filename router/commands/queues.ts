import type { BrokerPort } from '../../broker/port.js'
import type { Json } from '../../common/json.js'
import { matches } from '../../common/topics.js'
import { Turns } from '../../common/turns.js'
import type { Change } from '../../persistence/change.js'
import type { Cluster } from '../../persistence/cluster/cluster.js'
import type { Due } from '../../persistence/due-index.js'
import type { DeviceMessages } from '../devices/device-messages.js'
import { loadDeviceNotes } from '../devices/device-notes.js'
import type { InterestedNodes } from '../devices/interested-nodes.js'
import type { OtherConnections } from '../devices/other-connections.js'
import type { Reply } from '../dialects/dialect.js'
import type { Dialects } from '../dialects/dialects.js'
import type { Shadows } from '../shadows/shadows.js'
import { answerable, type Command } from './command.js'
import { COMMAND_DUE } from './command-records.js'
import { DeviceQueue, type QueueParts, URGENT_NEWS } from './device-queue.js'
import { correlatedId } from './properties.js'
import { QueueRecovery } from './queue-recovery.js'

interface Parts extends QueueParts {
  broker: BrokerPort
  dialects: Dialects
  messages: DeviceMessages
  shadows: Shadows
  others: OtherConnections | undefined
}

const isQueued = ({ status }: Command): boolean => status === 'queued'

/** All devices' queues, and all that happens to them from outside: answers, deadlines, connections, restarts. */
export class Queues {
  readonly #parts: Parts
  readonly #queues = new Map<string, DeviceQueue>()
  readonly #recovery: QueueRecovery

  constructor(parts: Parts) {
    this.#parts = parts
    this.#recovery = new QueueRecovery({ ...parts, queues: this.#queues, queueOf: (id) => this.of(id) })
  }

  async start(): Promise<void> {
    const { runtime, broker, principals, publisher, state, shadows, lastSent, interested } = this.#parts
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
    principals.changed.listen((_row, old) => old?.kind === 'device' && this.#recovery.repairLater(old.name))
    // A node that has died could not say which of its commands were lost.
    broker.disconnected.listen((change, { principal }, reason) => {
      if (reason === 'SERVER_ERROR') change.afterCommit(() => this.#recovery.repairLater(principal.name))
    })
    if (runtime.cluster && interested) this.#join(runtime.cluster, interested)
    await loadDeviceNotes(lastSent, principals)
    await this.#recovery.start()
  }

  of(deviceId: string): DeviceQueue {
    const queue = this.#queues.get(deviceId) ?? new DeviceQueue(this.#parts, deviceId, this.#queues)
    this.#queues.set(deviceId, queue)
    return queue
  }

  /** The open commands that are in this node's memory, of one device or of all. */
  held(deviceId?: string): Command[] {
    if (deviceId !== undefined) return this.#queues.get(deviceId)?.open.commands() ?? []
    return [...this.#queues.values()].flatMap((queue) => queue.open.commands())
  }

  /** Like `held`, but with those of other nodes' devices and of those that are offline. */
  async allOpen(deviceId?: string): Promise<Command[]> {
    const { runtime, records } = this.#parts
    return runtime.cluster ? (await records.readOpen(deviceId)).map(({ value }) => value) : this.held(deviceId)
  }

  /** What `size` needs, for each of these devices whose queue is not complete here. */
  async readBases(deviceIds: string[]): Promise<Map<string, number> | undefined> {
    const { runtime, principals } = this.#parts
    if (!runtime.cluster) return undefined
    const unknown = deviceIds.filter((id) => principals.device(id) && !this.of(id).isComplete)
    return new Map(await Promise.all(unknown.map(async (id) => [id, await this.of(id).readBase()] as const)))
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
      const picked = pick?.(answerable(queue.open.commands()))?.commandId
      const id = commandId ?? picked ?? (channel && (await dialect.transport?.commandIn(deviceId, channel)))
      if (id) return (await records.read(id))?.value
    } catch {}
    // An answer that names no open command is most likely for the last one, which may have ended on delivery.
    return lastSentId === undefined ? undefined : (await records.read(lastSentId).catch(() => undefined))?.value
  }

  #wakeIf(deviceId: string, test: (command: Command) => boolean): void {
    const queue = this.#queues.get(deviceId)
    if (queue?.isHeld && queue.open.some(test)) queue.wake()
  }

  /** A node holds a device's commands for as long as the device is connected to it. */
  #join(cluster: Cluster, interested: InterestedNodes): void {
    const { broker, changed, state, others, needsOffering } = this.#parts
    others?.start()
    others?.changed.listen((id) => this.#wakeIf(id, isQueued))
    broker.connected.listen((change, { principal: { kind, name }, sessionIdentifier }) => {
      if (kind !== 'device' || this.of(name).connections.add(sessionIdentifier).size > 1) return
      // The first reading is done before the login is. A node that had not yet heard of that may then add a command.
      this.#recovery.repairLater(name)
      change.afterCommit(() => this.#recovery.completeLater(name))
    })
    broker.disconnected.listen((_change, { principal, sessionIdentifier }) => {
      const queue = this.#queues.get(principal.name)
      if (!queue?.connections.delete(sessionIdentifier) || queue.isHeld) return
      queue.isComplete = false
      queue.tidy()
    })
    state.changed.listen((id) => needsOffering(id) && !this.of(id).isHeld && this.of(id).wake())
    changed.listen((step, isRemote) => {
      if (isRemote) return
      const { deviceId, madeOn } = step
      const nodes = interested.of(deviceId)
      // Its sender may be waiting there.
      if (madeOn && madeOn !== cluster.nodeId && cluster.members.all.includes(madeOn)) nodes.add(madeOn)
      for (const nodeId of nodes) cluster.tell('command', step, nodeId)
    })
    // In turns, since a read that has to be repeated would let a later step overtake.
    const turns = new Turns()
    cluster.on<[string, string]>(URGENT_NEWS, ([deviceId, commandId]) =>
      turns.take(commandId, async () => {
        if (this.of(deviceId).isHeld) await this.of(deviceId).open.reread(commandId)
        this.#wakeIf(deviceId, isQueued)
      }),
    )
    cluster.on<Command>('command', (step) =>
      turns.take(step.commandId, async () => {
        const queue = this.of(step.deviceId)
        if (queue.isHeld) await queue.open.reread(step.commandId)
        changed.emit(step, true)
        if (queue.isHeld ? queue.open.some(isQueued) : isQueued(step) && !step.offer) queue.wake()
        else queue.tidy()
      }),
    )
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
    const commandId = queue.lastSentId
    const last = pick && commandId ? (await this.#parts.records.read(commandId))?.value : undefined
    if (last?.status === 'cancelled' && pick?.([last])) await queue.submit({ commandId, event, isFact: true })
  }
}
