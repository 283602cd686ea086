import { randomUUID } from 'node:crypto'
import { type Cancel, SECOND } from '../common/clock.js'
import { type JsonObject, own, setOwn } from '../common/json.js'
import { Signal } from '../common/signal.js'
import { quote } from '../common/text.js'
import type { Pins } from './board/pins.js'
import { type DesiredState, objectAt } from './desired-state.js'
import type { Display } from './display/display.js'
import type { Link } from './link.js'
import type { Runtime } from './runtime.js'

const REPLIES = ['get/accepted', 'get/rejected', 'update/accepted', 'update/rejected', 'delete/accepted']
const MOST_UNANSWERED = 32
const RETRY_MS = 5 * SECOND

interface Parts {
  id: string
  runtime: Runtime
  link: Link
  pins: Pins
  display: Display | undefined
  /** Absent when desired state is to be ignored. */
  desiredState: DesiredState | undefined
}

/** Reports the board to the classic shadow, and hands desired state to `DesiredState`. */
export class Shadow {
  /** The shadow has been fetched and acted on, or cannot be for now. */
  readonly caughtUp = new Signal()
  readonly prefix: string
  readonly #parts: Parts
  /** Others' replies come on the same topics. */
  readonly #clientToken = randomUUID()
  /** Unknown until this connection has fetched the shadow. */
  #version: number | undefined
  #lastReport = ''
  #unanswered = 0
  #isHeld = false
  #cancelRetry: Cancel | undefined

  constructor(parts: Parts) {
    this.#parts = parts
    this.prefix = `$aws/things/${parts.id}/shadow/`
  }

  connect(): void {
    // Not `delta`: desiring what is reported already makes none, and would stay to undo a later command.
    const topics = REPLIES.map((reply) => this.prefix + reply)
    this.#parts.link.subscribe(topics, () => this.#fetch())
  }

  disconnect(): void {
    this.#cancelRetry?.()
    this.#version = undefined
    this.#unanswered = 0
  }

  /** Every change is sent, so that a reaction sees a short press. A chattering input's are merged. */
  report(): void {
    if (this.#version === undefined || this.#isHeld || this.#unanswered >= MOST_UNANSWERED) return
    if (JSON.stringify(this.#state()) !== this.#lastReport) this.#update()
  }

  take(topic: string, body: JsonObject): void {
    const reply = topic.slice(this.prefix.length)
    const isMine = body.clientToken === this.#clientToken
    if (isMine && reply.startsWith('update/')) this.#unanswered--
    if (reply === 'update/accepted') this.#updated(body)
    else if (reply === 'delete/accepted') this.#fetch()
    else if (!isMine) return
    else if (reply === 'get/accepted' || body.code === 404) this.#fetched(body)
    else if (body.code === 409) this.#fetch()
    else {
      this.#parts.runtime.log(`The shadow refused a request: ${quote(body.message)}`)
      this.#fetchLater()
    }
    this.report()
  }

  #fetch(): void {
    this.#parts.link.publish(`${this.prefix}get`, { clientToken: this.#clientToken })
    this.#fetchLater()
  }

  #fetchLater(): void {
    this.#cancelRetry?.()
    this.#cancelRetry = this.#parts.runtime.clock.after(RETRY_MS, () => {
      this.caughtUp.emit()
      this.#fetch()
    })
  }

  #fetched({ state, metadata, version }: JsonObject): void {
    this.#cancelRetry?.()
    this.#version = Number(version ?? 0)
    this.#holding(() => this.#parts.desiredState?.takeAll(objectAt(state, 'desired'), objectAt(metadata, 'desired')))
    this.#update(this.#parts.desiredState?.clearing, objectAt(state, 'reported'))
    this.caughtUp.emit()
  }

  #updated(body: JsonObject): void {
    const { desiredState } = this.#parts
    // The fetched shadow holds, or will hold, what an earlier update did.
    if (this.#version === undefined || Number(body.version) <= this.#version) return
    this.#version = Number(body.version)
    const desired = body.state === null ? null : objectAt(body, 'state').desired
    if (!desiredState || desired === undefined) return
    this.#holding(() => desiredState.takeUpdate(desired, objectAt(body.metadata, 'desired')))
    const { clearing } = desiredState
    if (clearing) this.#update(clearing)
  }

  /** Keeps reports back, which would move the version from under the update that clears the desired values. */
  #holding(apply: () => void): void {
    this.#isHeld = true
    apply()
    this.#isHeld = false
  }

  /** `before` is what the server has, from which pins and a matrix that have left the config are removed. */
  #update(desired?: JsonObject, before: JsonObject = {}): void {
    const reported = this.#state()
    this.#lastReport = JSON.stringify(reported)
    const pins = objectAt(reported, 'pins')
    for (const name of Object.keys(objectAt(before, 'pins')))
      if (own(pins, name) === undefined) setOwn(pins, name, null)
    if (before.display) reported.display ??= null
    this.#unanswered++
    this.#parts.link.publish(`${this.prefix}update`, {
      state: { reported, desired },
      // So that a desired value which is still on its way here is not cleared unseen.
      version: desired && this.#version,
      clientToken: this.#clientToken,
    })
  }

  #state(): JsonObject {
    const { pins, display } = this.#parts
    return { pins: pins.state, ...(display && { display: display.state }) }
  }
}
