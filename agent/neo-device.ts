import { messageOf } from '../common/errors.js'
import { isObject, type JsonObject, parseJson } from '../common/json.js'
import { Signal } from '../common/signal.js'
import { topicFault } from '../common/topics.js'
import { type Commands, failure } from './commands/commands.js'
import type { Operation } from './commands/operations.js'
import type { Incoming, Link } from './link.js'
import type { Shadow } from './shadow.js'

const HEARTBEAT = 'dt/neo/heartbeat'
const MAX_DEPTH = 128
const LARGEST_COMMAND = 256 * 1024

interface Parts {
  id: string
  link: Link
  shadow: Shadow
  commands: Commands
  operations: Operation[]
  log(line: string): void
}

/** The neo dialect, from the device's side. */
export class NeoDevice {
  /** Commands can arrive now. */
  readonly listening = new Signal()
  readonly #parts: Parts
  readonly #commands: string
  readonly #operations: string
  #isListening = false

  constructor(parts: Parts) {
    this.#parts = parts
    this.#commands = `cmd/neo/${parts.id}`
    this.#operations = `dt/neo/operations/${parts.id}`
  }

  start(): void {
    const { link, shadow } = this.#parts
    link.connected.listen(() => shadow.connect())
    // Commands are let in after the desired state, so that the waiting ones have the last word.
    shadow.caughtUp.listen(() => this.#listen())
    link.dropped.listen(() => {
      this.#isListening = false
      shadow.disconnect()
    })
    link.message.listen((message) => this.#take(message))
    link.start()
  }

  #listen(): void {
    if (this.#isListening) return
    this.#isListening = true
    const topics = [this.#commands, this.#operations, HEARTBEAT].map((stem) => `${stem}/req`)
    this.#parts.link.subscribe(topics, () => {
      this.#announce({})
      this.listening.emit()
    })
  }

  #take(message: Incoming): void {
    const { topic, payload, retain, properties } = message
    const { id, shadow, log } = this.#parts
    if (topic === `${this.#commands}/req`) {
      if (retain) log('Ignored a retained command')
      // An empty message is how a retained one is removed.
      else if (payload.length > 0) this.#command(message)
    } else if (topic === `${this.#operations}/req`) this.#announce(objectOrEmpty(payload), properties)
    else if (topic === `${HEARTBEAT}/req`) this.#reply(HEARTBEAT, {}, { clientId: id }, properties)
    else if (topic.startsWith(shadow.prefix)) shadow.take(topic, objectOrEmpty(payload))
  }

  #command({ topic, payload, properties }: Incoming): void {
    let request: JsonObject
    try {
      if (payload.length > LARGEST_COMMAND) throw new Error(`It is larger than ${LARGEST_COMMAND} bytes`)
      request = objectIn(payload)
    } catch (error) {
      this.#parts.log(`Could not read a command. ${messageOf(error)}`)
      this.#reply(this.#commands, {}, failure(messageOf(error)), properties)
      return
    }
    const answer = this.#parts.commands.take(topic, request)
    if (answer) this.#reply(this.#commands, request, answer, properties)
  }

  #announce(request: JsonObject, properties?: Incoming['properties']): void {
    const availableOperations = this.#parts.operations.map(
      ({ run: _run, later: _later, ...description }) => description,
    )
    this.#reply(this.#operations, request, { availableOperations }, properties)
  }

  /** A request must not make the agent delete its shadow, ask itself again, or be thrown out for a bad topic. */
  #reply(stem: string, request: JsonObject, body: object, properties: Incoming['properties']): void {
    const topic = request.responseTopic ?? properties?.responseTopic
    const isUsable = typeof topic === 'string' && !topicFault(topic) && !/^\$|\/req$/.test(topic)
    this.#parts.link.publish(isUsable ? topic : `${stem}/res`, body, properties?.correlationData)
  }
}

/** Some neo clients encode their JSON twice. */
function objectIn(payload: Buffer): JsonObject {
  const outer = parseJson(payload, MAX_DEPTH)
  const value = typeof outer === 'string' ? parseJson(Buffer.from(outer), MAX_DEPTH) : outer
  if (isObject(value)) return value
  throw new Error('It is not a JSON object')
}

function objectOrEmpty(payload: Buffer): JsonObject {
  try {
    return objectIn(payload)
  } catch {
    return {}
  }
}
