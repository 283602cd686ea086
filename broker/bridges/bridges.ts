import { randomBytes } from 'node:crypto'
import { Refusal } from '../../common/errors.js'
import { quote } from '../../common/text.js'
import { isoTime } from '../../common/time.js'
import { refusePadded } from '../../common/topics.js'
import { checker } from '../../common/validation.js'
import type { Change } from '../../persistence/change.js'
import { Table } from '../../runtime/table.js'
import { BRIDGES, type Bridge, type BridgeEdit, type BridgesPort, type BridgeView, NewBridge } from './bridge.js'
import { checkBeside, maskedUrl, settingsOf, unmaskedUrl } from './check.js'
import { LocalSession } from './local.js'
import type { RunnerParts } from './runner.js'
import { Runners } from './runners.js'

const checkShape = checker(NewBridge)

/** The bridges on record. */
export class Bridges implements BridgesPort {
  readonly #parts: RunnerParts
  readonly runners: Runners
  readonly statusChanged: BridgesPort['statusChanged']
  readonly #table: Table<Bridge>
  /** The bridges that a change holds, which the table does not know yet. */
  readonly #staged = new WeakMap<Change, Bridge[]>()

  constructor(parts: RunnerParts) {
    this.#parts = parts
    this.#table = new Table(parts.runtime, BRIDGES)
    this.runners = new Runners(parts, this.#table)
    this.statusChanged = this.runners.statusChanged
  }

  async start(): Promise<void> {
    await this.#table.start()
    await this.runners.statuses.start()
    this.#table.changed.listen((bridge) => bridge && new LocalSession(this.#parts, bridge).followTopics())
  }

  list(): BridgeView[] {
    return this.#table
      .all()
      .sort((a, b) => (a.name < b.name ? -1 : 1))
      .map((bridge) => this.#view(bridge))
  }

  get(name: string): BridgeView {
    return this.#view(found(name, this.#table.get(name)))
  }

  async create(input: NewBridge): Promise<BridgeView> {
    const bridge = await this.#table.update(input.name, (old, change) => {
      if (old) throw new Refusal('already_exists', `There is a bridge named ${quote(input.name)} already`)
      refusePadded('topics', filtersOf(input))
      return this.#revise(change, { ...input, url: unmaskedUrl(input.url) }, undefined)
    })
    return this.#view(bridge)
  }

  stage(change: Change, given: NewBridge): 'created' | 'unchanged' {
    const input = checkShape(given)
    const staged = this.#staged.get(change) ?? []
    const old = this.#table.get(input.name) ?? staged.find(({ name }) => name === input.name)
    if (old) {
      if (JSON.stringify({ ...old, ...settingsOf(input, old.clientId) }) === JSON.stringify(old)) return 'unchanged'
      throw new Refusal('already_exists', `There is a different bridge named ${quote(input.name)} already`)
    }
    const bridge = this.#revise(change, input, undefined)
    this.#staged.set(change, [...staged, bridge])
    this.#table.stageNew(change, bridge.name, bridge)
    return 'created'
  }

  records(): Bridge[] {
    return this.#table.all()
  }

  draft(input: NewBridge): Bridge {
    const old = this.#table.get(input.name)
    refusePadded('topics', filtersOf(input), old && filtersOf(old))
    return this.#checked({ clientId: old?.clientId, ...input, url: unmaskedUrl(input.url, old?.url) }, old)
  }

  stageDraft(change: Change, name: string, bridge: Bridge | undefined): void {
    this.#table.stage(change, name, bridge)
    if (bridge) new LocalSession(this.#parts, bridge).stage(change)
  }

  async edit(name: string, edit: BridgeEdit): Promise<BridgeView> {
    const bridge = await this.#table.update(name, (row, change) => {
      const old = found(name, row)
      const hasNewLogin = /^[^/]*(\/\/)?[^/]*@/.test(edit.url ?? '')
      const url = edit.url === undefined ? old.url : unmaskedUrl(edit.url, old.url)
      refusePadded('topics', filtersOf(edit), filtersOf(old))
      const login = hasNewLogin && { username: null, password: null }
      return this.#revise(change, { ...old, ...login, ...edit, url }, old)
    })
    await this.runners.review()
    return this.#view(bridge)
  }

  async remove(name: string): Promise<BridgeView> {
    const view = this.get(name)
    await this.#table.update(name, (row) => void found(name, row))
    await this.runners.review()
    return view
  }

  #revise(change: Change, input: NewBridge, old: Bridge | undefined): Bridge {
    const bridge = this.#checked(input, old, this.#staged.get(change))
    new LocalSession(this.#parts, bridge).stage(change)
    return bridge
  }

  #checked(input: NewBridge, old: Bridge | undefined, staged: Bridge[] = []): Bridge {
    const { ids, clock } = this.#parts.runtime
    // Unlike that of any other server's bridge, and within the 23 characters of MQTT 3.1.
    const settings = settingsOf(input, `signalbox-${randomBytes(6).toString('hex')}`)
    for (const other of [...this.#table.all(), ...staged])
      if (other.name !== settings.name) checkBeside(settings, other)
    return { ...settings, uid: old?.uid ?? ids.next(), createdAt: old?.createdAt ?? isoTime(clock.now()) }
  }

  #view(bridge: Bridge): BridgeView {
    const { name, url, clientId, protocolVersion, topics, createdAt } = bridge
    return {
      name,
      url: maskedUrl(url),
      username: bridge.username ?? null,
      clientId,
      protocolVersion,
      hasPassword: bridge.password !== undefined,
      hasCa: bridge.caPem !== undefined,
      hasCertificate: bridge.certificatePem !== undefined,
      topics,
      ...(this.runners.statuses.get(bridge.uid) ?? { status: 'connecting', lastError: null }),
      queued: new LocalSession(this.#parts, bridge).session?.queue?.length ?? 0,
      createdAt,
    }
  }
}

function filtersOf({ topics = [] }: BridgeEdit): string[] {
  return topics.flatMap(({ filter, localPrefix = '', remotePrefix = '' }) => [
    localPrefix + filter,
    remotePrefix + filter,
  ])
}

function found(name: string, bridge: Bridge | undefined): Bridge {
  if (bridge) return bridge
  throw new Refusal('unknown_bridge', `There is no bridge named ${quote(name)}`)
}
