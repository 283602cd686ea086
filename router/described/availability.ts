import type { AvailabilityTopic, Scalar } from '../../access/description.js'
import type { Principals } from '../../access/principals.js'
import { SECOND } from '../../common/clock.js'
import { isObject, isSameJson, type Json, own } from '../../common/json.js'
import { Signal } from '../../common/signal.js'
import { LatestValues } from '../../runtime/latest-values.js'
import type { Runtime } from '../../runtime/runtime.js'
import { loadDeviceValues } from '../devices/device-values.js'
import type { DescribedDevices } from './described-devices.js'
import type { Described } from './firmware.js'
import { isSame, isScalar, pick } from './values.js'

/** What has been heard from one device. */
interface Facts {
  /** The last word on each availability topic, the latest last. */
  words: [key: string, isUp: boolean, at: number][]
  hasReported?: true
  /** When it last came back from being offline, and until when commands still wait after that. */
  backAt?: number
  settledAt?: number
  /** Of the controls that are silent when nothing changes: what each has last reported since it was last offline. */
  reported?: Record<string, Scalar> | undefined
}

interface Parts {
  runtime: Runtime
  principals: Principals
  described: DescribedDevices
}

const NO_FACTS: Facts = { words: [] }

function keyOf({ topic, field }: AvailabilityTopic): string {
  return field === undefined ? topic : `${topic}\0${field}`
}

/** Whether each described device is online, by what it says. */
export class Availability {
  /** Fires on every node with the id of a device that has come or gone. */
  readonly changed = new Signal<[string]>()
  /** The same on the one node that heard it, and with whether it has come. */
  readonly heard = new Signal<[Described, boolean]>()
  readonly #parts: Parts
  readonly #facts: LatestValues<Facts>
  readonly #online = new Set<string>()

  constructor(parts: Parts) {
    this.#parts = parts
    this.#facts = new LatestValues(parts.runtime, 'availability')
  }

  async start(): Promise<void> {
    const { principals, described } = this.#parts
    await loadDeviceValues(this.#facts, principals)
    this.#facts.changed.listen((id) => this.#review(id))
    described.changed.listen((next, old) => {
      const id = (next ?? old)?.device.name ?? ''
      const hasMoved = old && (old.topic !== next?.topic || old.firmware !== next.firmware)
      const facts = this.#facts.get(id)
      // A word on a topic that it keeps, such as its gateway's, still holds.
      const keys = next?.availability.map(keyOf) ?? []
      if (hasMoved && facts) this.#facts.set(id, next && { words: facts.words.filter(([key]) => keys.includes(key)) })
      this.#review(id)
    })
  }

  isOnline(id: string): boolean {
    return this.#online.has(id)
  }

  /** Whether it or its gateway has ever said. */
  isKnown(id: string): boolean {
    return (this.#facts.get(id)?.words.length ?? 0) > 0
  }

  onlineIds(): string[] {
    return [...this.#online]
  }

  timesOf(id: string): Pick<Facts, 'backAt' | 'settledAt'> {
    return this.#facts.get(id) ?? NO_FACTS
  }

  lastReported(id: string, control: string): Scalar | undefined {
    return own(this.#facts.get(id)?.reported ?? {}, control)
  }

  /** What a message on one of its topics says: `undefined` if it cannot be read, and `null` if it takes its word back. */
  read({ field, online = 'online', offline = 'offline' }: AvailabilityTopic, body: Json): boolean | null | undefined {
    if (body === null) return null
    // A gateway's older releases send the bare word.
    const word = pick({ body }, isObject(body) ? field : undefined)
    if (!isScalar(word)) return undefined
    return isSame(word, online) || (isSame(word, offline) ? false : undefined)
  }

  /** When the last word on a topic came. */
  heardAt(id: string, entry: AvailabilityTopic): number | undefined {
    return this.#facts.get(id)?.words.find(([key]) => key === keyOf(entry))?.[2]
  }

  take(device: Described, entry: AvailabilityTopic, isUp: boolean | null, at: number): void {
    const key = keyOf(entry)
    this.#change(device, (facts) => {
      const others = facts.words.filter(([other]) => other !== key)
      const next: Facts = { ...facts, words: isUp === null ? others : [...others, [key, isUp, at]] }
      const isBack = isUp && facts.words.some(([other, wasUp]) => other === key && !wasUp)
      if (isBack) next.backAt = at
      if (isBack && entry.settleSeconds) next.settledAt = at + entry.settleSeconds * SECOND
      // It may start again in any state.
      if (isUp === false) next.reported = undefined
      return next
    })
  }

  /** `values` are those of its controls that are silent when nothing changes. */
  noteReport(device: Described, values: [string, Scalar][]): void {
    const needsMark = device.availability.length === 0
    if (!needsMark && values.length === 0) return
    this.#change(device, (facts) => ({
      ...facts,
      ...(needsMark && { hasReported: true }),
      ...(values.length > 0 && { reported: { ...facts.reported, ...Object.fromEntries(values) } }),
    }))
  }

  saved(): Promise<void> {
    return this.#facts.saved()
  }

  #change(device: Described, revise: (facts: Facts) => Facts): void {
    const id = device.device.name
    const [old, wasOnline] = [this.#facts.get(id) ?? NO_FACTS, this.isOnline(id)]
    const next = revise(old)
    if (isSameJson(old, next)) return
    this.#facts.set(id, next)
    if (wasOnline !== this.isOnline(id)) this.heard.emit(device, !wasOnline)
  }

  #review(id: string): void {
    const device = this.#parts.described.get(id)
    const isOnline = device !== undefined && agree(device, this.#facts.get(id) ?? NO_FACTS)
    if (isOnline === this.#online.has(id)) return
    if (isOnline) this.#online.add(id)
    else this.#online.delete(id)
    this.changed.emit(id)
  }
}

function agree({ availability, availabilityMode }: Described, { words, hasReported }: Facts): boolean {
  if (availability.length === 0) return hasReported === true
  const keys = availability.map(keyOf)
  const said = words.filter(([key]) => keys.includes(key))
  if (availabilityMode === 'latest') return said.at(-1)?.[1] === true
  if (availabilityMode === 'any') return said.some(([, isUp]) => isUp)
  return availability.every((entry) => said.find(([key]) => key === keyOf(entry))?.[1] ?? entry.optional)
}
