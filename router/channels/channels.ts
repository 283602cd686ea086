import type { Principals } from '../../access/principals.js'
import { DAY, MINUTE } from '../../common/clock.js'
import { Refusal } from '../../common/errors.js'
import { quote, shorten } from '../../common/text.js'
import { Change } from '../../persistence/change.js'
import type { Runtime } from '../../runtime/runtime.js'
import { Table } from '../../runtime/table.js'
import type { DeviceState } from '../devices/device-state.js'
import type { Addressee } from '../webhooks/addressee.js'
import type { WebhookSender } from '../webhooks/sender.js'
import {
  type Channel,
  type ChannelEdit,
  channelView,
  inputOf,
  type NewChannel,
  readChannel,
  serverOf,
} from './channel.js'
import { type Message, testMessage } from './message.js'
import { sendOver } from './send.js'

/** Later messages wait behind the first, so it is tried often, and for as long as a line may be down. */
const PATIENCE = { longestWaitMs: MINUTE, giveUpAfterMs: 7 * DAY }

interface Parts {
  runtime: Runtime
  principals: Principals
  state: DeviceState
  webhookSender: WebhookSender
  zone: string
  consoleUrl: string | undefined
  /** The names of the rules that send to it. */
  rulesNaming(channel: string): string[]
  /** These two are about the alert that a failing channel has. */
  failureOf(uid: string): string | undefined
  endFailure(change: Change, uid: string, resolution: string): void
  /** Adds to the commit that adds, changes or removes one. */
  onChange(change: Change, uid: string): void
}

export interface TestResult {
  ok: boolean
  status: number | null
  /** The service's own words, or else why there are none. */
  answer: string
  error: string | null
}

/** The register of channels, by name. */
export class Channels {
  readonly table: Table<Channel>
  readonly #parts: Parts

  constructor(parts: Parts) {
    this.#parts = parts
    this.table = new Table(parts.runtime, 'channel')
  }

  start(): Promise<void> {
    this.#parts.webhookSender.sources.push((uid) => {
      const channel = this.withUid(uid)
      return channel && this.#addresseeOf(channel)
    })
    return this.table.start()
  }

  view(channel: Channel): object {
    return channelView(channel, this.#parts.failureOf(channel.uid))
  }

  isFailing({ uid }: Channel): boolean {
    return this.#parts.failureOf(uid) !== undefined
  }

  list(): Channel[] {
    return this.table.all().sort((a, b) => (a.name < b.name ? -1 : 1))
  }

  get(name: string): Channel {
    const channel = this.table.get(name)
    if (channel) return channel
    throw new Refusal('unknown_channel', `There is no channel named ${quote(name)}`)
  }

  withUid(uid: string | undefined): Channel | undefined {
    return this.table.all().find((channel) => channel.uid === uid)
  }

  /** The named ones, or else the default ones. An alert whose `subject` is a channel goes to the others. */
  addressed(names: string[] | undefined, subject?: string): Channel[] {
    const others = this.table.all().filter(({ uid }) => uid !== subject)
    const named = others.filter(({ name }) => names?.includes(name))
    const chosen = named.length > 0 ? named : others.filter((channel) => channel.default)
    return chosen.length === 0 && this.withUid(subject) ? others : chosen
  }

  create(input: NewChannel): Promise<Channel> {
    const channel = this.revise(input, undefined)
    return this.table.update(channel.name, (old, change) => {
      if (old) throw new Refusal('already_exists', `There is a channel named ${quote(channel.name)} already`)
      this.#parts.onChange(change, channel.uid)
      return channel
    })
  }

  edit(name: string, edit: ChannelEdit): Promise<Channel> {
    return this.table.update(name, (_, change) => {
      const old = this.get(name)
      this.#parts.onChange(change, old.uid)
      return this.edited(old, inputOf(old), edit)
    })
  }

  /** Secrets cannot be read back, so an edit keeps them. But what was meant for one server is not sent to another. */
  edited(old: Channel, kept: Partial<NewChannel>, edit: ChannelEdit): Channel {
    const next = { ...kept, ...edit } as NewChannel
    if (serverOf(this.revise(next, old)) !== serverOf(old))
      Object.assign(next, { token: edit.token, headers: edit.headers })
    return this.revise(next, old)
  }

  async remove(name: string): Promise<object> {
    const last = this.view(this.get(name))
    await this.table.update(name, (_, change) => void this.#onRemoval(change, this.get(name)))
    return last
  }

  revise(input: NewChannel, old: Channel | undefined): Channel {
    const { ids, clock } = this.#parts.runtime
    return {
      ...readChannel(input, old),
      uid: old?.uid ?? `chn_${ids.next()}`,
      createdAt: old?.createdAt ?? clock.now(),
    }
  }

  /** Adds, replaces or removes a channel as part of a larger change. */
  stage(change: Change, name: string, channel: Channel | undefined): void {
    if (channel) this.#parts.onChange(change, channel.uid)
    else this.#onRemoval(change, this.get(name))
    this.table.stage(change, name, channel)
  }

  /** Sends a message now, past the queue. */
  async test(name: string, by: string): Promise<TestResult> {
    const { runtime, consoleUrl, endFailure } = this.#parts
    const channel = this.get(name)
    const delivery = { webhookId: `msg_${runtime.ids.next()}`, body: JSON.stringify(testMessage(name, by, consoleUrl)) }
    const call = { clock: runtime.clock, signal: new AbortController().signal }
    const { status, error, answer } = await this.#addresseeOf(channel).send(delivery, call)
    const change = new Change()
    if (error === null) endFailure(change, channel.uid, `The channel ${quote(name)} works again`)
    await runtime.store.commitOrDefer(change)
    return { ok: error === null, status, answer: answer || (error ?? ''), error }
  }

  #onRemoval(change: Change, { uid, name }: Channel): void {
    const rules = this.#parts.rulesNaming(name)
    const message = `These alert rules send to it, and must be changed first: ${shorten(rules.map(quote).join(', '))}`
    if (rules.length > 0) throw new Refusal('conflict', message)
    this.#parts.endFailure(change, uid, `The channel ${quote(name)} was deleted`)
    this.#parts.onChange(change, uid)
  }

  #addresseeOf(channel: Channel): Addressee {
    return {
      ...PATIENCE,
      // Its own, and new with its address, so that mending that ends a pause.
      lane: JSON.stringify([channel.uid, channel.url, channel.token, channel.chatId]),
      title: `The channel ${quote(channel.name)}`,
      send: ({ webhookId, body }, call) => sendOver(this.#parts, channel, { ...JSON.parse(body), webhookId }, call),
      summaryOf,
    }
  }
}

/** Word of another channel's failure is not passed on, or two that fail would tell each other for ever. */
function summaryOf(body: string): string | undefined {
  const { text, alerts } = JSON.parse(body) as Message
  return alerts.some(({ code }) => code !== 'webhook_failing') ? text : undefined
}
