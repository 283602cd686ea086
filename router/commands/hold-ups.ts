import { timeOrNull } from '../../common/time.js'
import type { Runtime } from '../../runtime/runtime.js'
import type { Presence } from '../presence/presence.js'
import { type BatchControl, type BatchRecord, commandIdsIn, type Tally } from './batch-records.js'
import { type Command, hasAnswered, isOpen } from './command.js'
import type { CommandRecords } from './command-records.js'
import { deadlineOf } from './lifecycle.js'

const MOST_NAMED = 5
const MOST_READ = 100

export interface HoldUp {
  message: string
  /** The first few that are in the way. `until` is when each gives up waiting, or is due. */
  commands: { commandId: string; deviceId: string; cause: string; until: string | null }[]
}

interface Parts {
  runtime: Runtime
  records: CommandRecords
  presence: Presence
}

/** Says what a running rollout is waiting for. */
export class HoldUps {
  readonly #parts: Parts

  constructor(parts: Parts) {
    this.#parts = parts
  }

  async of(batch: BatchRecord, { plan = {}, nextTurnAt }: BatchControl, tally: Tally): Promise<HoldUp | undefined> {
    const { open, waiting, counts } = tally
    const { maxInFlight = open, perMinute } = plan
    const hasTurn = ({ turn }: Command): boolean => turn === 'given'
    if (waiting === 0) return this.#naming('All have had their turn, and these have not ended', batch, hasTurn)
    if (open - waiting >= maxInFlight)
      return this.#naming(`It allows ${maxInFlight} at a time, so the next turn comes when one ends`, batch, hasTurn)
    if (counts.awaiting_approval === waiting)
      return this.#naming('The rest get no turn until they are approved', batch, (command) => !hasTurn(command))
    if (nextTurnAt <= this.#parts.runtime.clock.now()) return undefined
    const hasBegun = waiting < commandIdsIn(batch).length
    const message = hasBegun ? `It keeps to its pace of ${perMinute} a minute` : 'Its time to start has not come'
    return { message, commands: [] }
  }

  async #naming(message: string, batch: BatchRecord, isInTheWay: (command: Command) => boolean): Promise<HoldUp> {
    const { records } = this.#parts
    const open = new Set(await records.openIds())
    // Turns go in order, so those that have had one are among the first that are open.
    const first = commandIdsIn(batch).filter((id) => open.has(id))
    const read = await Promise.all(first.slice(0, MOST_READ).map((id) => records.read(id)))
    const commands = read
      .flatMap((record) => (record && isOpen(record.value) && isInTheWay(record.value) ? record.value : []))
      .slice(0, MOST_NAMED)
      .map((command) => ({
        commandId: command.commandId,
        deviceId: command.deviceId,
        cause: this.#causeOf(command),
        until: timeOrNull(deadlineOf(command)),
      }))
    return { message, commands }
  }

  #causeOf(command: Command): string {
    const { status, deviceId, notBefore, retries, options } = command
    if (status === 'awaiting_approval') return 'awaits approval'
    if (status !== 'queued') return hasAnswered(command) ? 'has sent no result yet' : 'has not answered yet'
    if (notBefore !== undefined) return retries > 0 ? 'waits for a retry' : 'waits for its time'
    if (!this.#parts.presence.isOnline(deviceId)) return 'is offline'
    return options.condition ? 'waits for its condition' : 'is online, but has not taken the command'
  }
}
