import type { Scalar } from '../../access/description.js'
import { SECOND } from '../../common/clock.js'
import { isRefusal } from '../../common/errors.js'
import type { Json } from '../../common/json.js'
import type { Signal } from '../../common/signal.js'
import type { Runtime } from '../../runtime/runtime.js'
import { answerable, type Command } from '../commands/command.js'
import type { Queues } from '../commands/queues.js'
import type { Availability } from './availability.js'
import type { Carriers } from './carriers.js'
import { type ControlReport, judgeAnswer, judgeReports, judgeSilence, type Verdict } from './confirmations.js'
import { contentsOf, readable } from './contents.js'
import type { DescribedDevices } from './described-devices.js'
import { controlOf } from './descriptions.js'
import type { Described, FirmwareAnswer } from './firmware.js'
import { messagesOf, readRequestId } from './orders.js'
import { confirms } from './values.js'

/** Firmware often tells of one change in two or three messages. */
const ECHO_MS = SECOND

interface Parts {
  runtime: Runtime
  described: DescribedDevices
  availability: Availability
  carriers: Carriers
  queues: Queues
  commandChanged: Signal<[Command, boolean?]>
}

/** All that happens to a described device's commands from outside: reports, answers, its coming and its changes. */
export class DescribedCommands {
  readonly #parts: Parts
  /** By device, the command of a reaction that has last ended. */
  readonly #lastReacted = new Map<string, Command>()

  constructor(parts: Parts) {
    this.#parts = parts
  }

  start(): void {
    const { described, carriers, queues, commandChanged } = this.#parts
    carriers.found.listen((id) => queues.wakeIfWaiting(id))
    commandChanged.listen((command, isRemote) => {
      const { deviceId, status, source, attempts, completedAt } = command
      const device = described.get(deviceId)
      if (device && !isRemote && status === 'delivered') this.#checkSilence(device, command)
      if (device && source?.reactionId && attempts > 0 && completedAt) this.#lastReacted.set(deviceId, command)
    })
    described.changed.listen((next, old) => {
      if (next) this.#cancelUnsendable(next)
      else this.#lastReacted.delete(old?.device.name ?? '')
    })
  }

  takeReports({ device }: Described, reports: ControlReport[]): Promise<unknown> | undefined {
    return this.#judge(device.name, (sent) => judgeReports(sent, reports))
  }

  takeAnswer(device: Described, answer: FirmwareAnswer): Promise<unknown> | undefined {
    const id = device.device.name
    if (answer.requestId === undefined) {
      return this.#judge(id, (sent) => {
        const command = sent.find((each) => answer.fits?.(each))
        return command ? judgeAnswer(device, command, answer) : []
      })
    }
    // With its id, an answer counts after a timeout too.
    const [commandId, control] = readRequestId(answer.requestId)
    const judge = (_sent: Command[], named?: Command): Verdict[] =>
      named ? judgeAnswer(device, named, answer, control) : []
    return this.#parts.queues.of(id).submit({ commandId, judge, isFact: true })
  }

  /** Whether a message may follow from a reaction's command, and would else be a way round to the next. */
  mayFollowReaction(topic: string, body: Json): boolean {
    const { runtime, described, queues } = this.#parts
    const device = described.reporterOf(topic)
    if (!device) return false
    const last = this.#lastReacted.get(device.device.name)
    const recent = last && Math.abs(runtime.clock.now() - (last.completedAt ?? 0)) < ECHO_MS ? [last] : []
    const commands = [...answerable(queues.held(device.device.name)), ...recent].filter(
      ({ source }) => source?.reactionId,
    )
    if (commands.length === 0) return false
    const { reports = [], answer } = readable(() => contentsOf(device, { topic, body })) ?? {}
    return commands.some(
      (command) =>
        answer?.requestId?.startsWith(command.commandId) ||
        answer?.fits?.(command) ||
        reports.some(
          ({ name, control, reported }) =>
            command.controls?.[name] && confirms(control, reported, command.payload[name] as Scalar),
        ),
    )
  }

  /** Only the commands that have been sent by now, since one that is being stored has not left yet. */
  #judge(id: string, judge: (sent: Command[]) => Verdict[]): Promise<unknown> | undefined {
    const { queues } = this.#parts
    const sentIds = new Set(answerable(queues.held(id)).map(({ commandId }) => commandId))
    if (sentIds.size === 0) return undefined
    const isSent = ({ commandId }: Command): boolean => sentIds.has(commandId)
    return queues.of(id).submit({ judge: (sent) => judge(sent.filter(isSent)), isFact: true })
  }

  #checkSilence(device: Described, { commandId, deviceId, controls = {} }: Command): void {
    const { availability, queues } = this.#parts
    if (!Object.keys(controls).some((name) => controlOf(device, name)?.silentIfUnchanged)) return
    const lastReported = (name: string) =>
      availability.isOnline(deviceId) ? availability.lastReported(deviceId, name) : undefined
    queues.of(deviceId).report({ judge: (sent) => judgeSilence(device, commandId, sent, lastReported) })
  }

  #cancelUnsendable(device: Described): void {
    const { queues } = this.#parts
    for (const command of queues.held(device.device.name)) {
      try {
        messagesOf(device, command)
      } catch (error) {
        if (!isRefusal(error)) throw error
        const event = { kind: 'cancelled', note: `The device has changed. ${error.message}` } as const
        queues.of(command.deviceId).report({ commandId: command.commandId, event, isFact: true })
      }
    }
  }
}
