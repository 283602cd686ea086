import type { Change } from '../../persistence/change.js'
import { under } from '../../persistence/keys.js'
import { FeedChannel } from '../../runtime/feed-channel.js'
import type { Runtime } from '../../runtime/runtime.js'

export const RETAINED_SIZES = 'retained-size/'
const DEVICE_SHARE = 10

interface Usage {
  messages: number
  bytes: number
}

interface Size {
  bytes: number
  /** The device or guest that published it. */
  device: string | undefined
  isStored: boolean
}

export function putRetainedSize(change: Change, path: string, bytes: number, device?: string): Change {
  return change.put(RETAINED_SIZES + path, device ? `${bytes} ${device}` : String(bytes))
}

/**
 * The size and sender of each retained message, so that the limits are checked without a read. They have keys of their
 * own, which spares the start a reading of every payload.
 */
export class RetainedIndex {
  readonly total: Usage = { messages: 0, bytes: 0 }
  readonly #runtime: Runtime
  readonly #sizes = new Map<string, Size>()
  readonly #byDevice = new Map<string, Usage>()
  readonly #channel: FeedChannel<{ path: string; size?: Size | undefined }>

  constructor(runtime: Runtime) {
    this.#runtime = runtime
    this.#channel = new FeedChannel(runtime, 'retained', ({ path, size }) => this.#note(path, size))
  }

  /** Another node's write may not have been heard of yet. */
  get isExact(): boolean {
    return !this.#runtime.nodes.isCluster
  }

  start(): Promise<void> {
    this.#runtime.store.recovery.onReload(() => this.#load())
    return this.#load()
  }

  has(path: string): boolean {
    return this.#sizes.has(path)
  }

  /** The setting that keeps a message of this size from being retained, if one does. */
  limitPassedBy(path: string, bytes: number, device: string | undefined): string | undefined {
    const old = this.#sizes.get(path)
    if (old && bytes <= old.bytes) return undefined
    const passed = this.#passed(this.total, bytes, old, 1)
    if (passed || device === undefined) return passed
    const own = this.#byDevice.get(device) ?? { messages: 0, bytes: 0 }
    const ownPassed = this.#passed(own, bytes, old?.device === device ? old : undefined, DEVICE_SHARE)
    return ownPassed && `one device may use a tenth of ${ownPassed}`
  }

  /** With no bytes, the message is cleared. */
  stage(change: Change, path: string, bytes: number, device: string | undefined): void {
    const old = this.#sizes.get(path)
    // A sensor's next reading mostly has the size of its last.
    const isSame = old?.isStored && old.bytes === bytes && old.device === device
    if (isSame && !this.isExact) putRetainedSize(change, path, bytes, device)
    if (isSame) return
    const size = bytes > 0 ? { bytes, device, isStored: false } : undefined
    if (size) putRetainedSize(change, path, bytes, device)
    else change.remove(RETAINED_SIZES + path)
    this.#note(path, size)
    change.onFailure(() => this.#sizes.get(path) === size && this.#note(path, old))
    change.afterCommit(() => {
      if (size) size.isStored = true
      // A reading that is a digit longer than the last is no hurry.
      if (size && old) this.#channel.notifySoon(path, () => ({ path, size: this.#sizes.get(path) }))
      else this.#channel.notify({ path, size })
    })
  }

  #passed(usage: Usage, bytes: number, replaced: Size | undefined, share: number): string | undefined {
    const { maxRetainedMessages, maxRetainedBytes } = this.#runtime.limits
    if (!replaced && usage.messages >= maxRetainedMessages / share) return 'SIGNALBOX_MAX_RETAINED_MESSAGES'
    if (usage.bytes - (replaced?.bytes ?? 0) + bytes > maxRetainedBytes / share) return 'SIGNALBOX_MAX_RETAINED_BYTES'
    return undefined
  }

  /** What changes during the reading is newer than what is read. */
  async #load(): Promise<void> {
    const before = new Map(this.#sizes)
    for await (const page of this.#runtime.store.scan(under(RETAINED_SIZES))) {
      for (const { key, value } of page) {
        const path = key.slice(RETAINED_SIZES.length)
        const [, bytes, device] = /^(\d+)(?: (.+))?$/s.exec(value.toString()) ?? []
        if (this.#sizes.get(path) === before.get(path))
          this.#note(path, { bytes: Number(bytes), device, isStored: true })
        before.delete(path)
      }
    }
    for (const [path, size] of before) if (this.#sizes.get(path) === size) this.#note(path, undefined)
  }

  #note(path: string, size: Size | undefined): void {
    const old = this.#sizes.get(path)
    if (old) this.#count(old, -1)
    if (size) this.#count(size, 1)
    if (size) this.#sizes.set(path, size)
    else this.#sizes.delete(path)
  }

  #count({ bytes, device }: Size, sign: 1 | -1): void {
    this.total.messages += sign
    this.total.bytes += sign * bytes
    if (device === undefined) return
    const own = this.#byDevice.get(device) ?? { messages: 0, bytes: 0 }
    own.messages += sign
    own.bytes += sign * bytes
    if (own.messages > 0) this.#byDevice.set(device, own)
    else this.#byDevice.delete(device)
  }
}
