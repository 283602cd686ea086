import { KeyedMutex } from '../../common/keyed-mutex.js'
import { Signal } from '../../common/signal.js'
import { Change } from '../../persistence/change.js'
import { LatestValues } from '../../runtime/latest-values.js'
import type { Table } from '../../runtime/table.js'
import type { Bridge, BridgeStatus, BridgesPort } from './bridge.js'
import { clientIdOf } from './local.js'
import { Runner, type RunnerParts } from './runner.js'

/** Runs each bridge on record. In a cluster the leader runs them all, and the next leader takes over. */
export class Runners {
  /** By uid, on every node. */
  readonly statuses: LatestValues<BridgeStatus>
  readonly statusChanged: BridgesPort['statusChanged'] = new Signal()
  readonly #parts: RunnerParts
  readonly #table: Table<Bridge>
  readonly #runners = new Map<string, Runner>()
  readonly #mutex = new KeyedMutex()
  #isRunning = false

  constructor(parts: RunnerParts, table: Table<Bridge>) {
    this.#parts = parts
    this.#table = table
    this.statuses = new LatestValues(parts.runtime, 'bridge-status')
  }

  async start(): Promise<void> {
    this.#isRunning = true
    this.#parts.runtime.nodes.changed.listen(() => void this.#reviewAll())
    this.#table.changed.listen((bridge, old) => void this.review(bridge?.uid === old?.uid ? undefined : old?.uid))
    await this.#reviewAll()
  }

  async stop(): Promise<void> {
    this.#isRunning = false
    await this.review()
  }

  /** Brings the runners in line with the records. `uid` is that of a bridge which may have been deleted. */
  review(uid?: string): Promise<void> {
    const { nodes, log } = this.#parts.runtime
    const step = async (): Promise<void> => {
      const runsHere = this.#isRunning && nodes.isLeader && !nodes.refusal
      const bridges = runsHere ? this.#table.all() : []
      const outdated = [...this.#runners.values()].filter(({ bridge }) => !bridges.includes(bridge))
      await Promise.all(outdated.map((runner) => runner.stop()))
      for (const { bridge } of outdated) {
        this.#runners.delete(bridge.uid)
        if (!this.#table.get(bridge.name)) this.statusChanged.emit(bridge.name, 'deleted')
      }
      for (const bridge of bridges) if (!this.#runners.has(bridge.uid)) this.#run(bridge)
      if (runsHere && uid) await this.#endIfDeleted(uid)
    }
    return this.#mutex.run('', step).catch((err) => log.error({ err }, 'Could not start or stop a bridge'))
  }

  /** A crash, or the leader's death, may have come between a bridge's deletion and its session's end. */
  async #reviewAll(): Promise<void> {
    await this.review()
    for (const { record } of [...this.#parts.sessions.allStored()])
      if (record.principal.kind === 'bridge') await this.review(record.id)
  }

  #run(bridge: Bridge): void {
    const onStatus = (status: BridgeStatus): void => {
      this.statuses.set(bridge.uid, status)
      this.statusChanged.emit(bridge.name, status.status)
    }
    this.#runners.set(bridge.uid, new Runner(this.#parts, bridge, onStatus))
  }

  async #endIfDeleted(uid: string): Promise<void> {
    const { runtime, sessions } = this.#parts
    if (this.#table.all().some((bridge) => bridge.uid === uid)) return
    const change = new Change()
    sessions.end(change, clientIdOf(uid))
    runtime.store.commitInBackground(change)
    this.statuses.set(uid, undefined)
  }
}
