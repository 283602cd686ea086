import { PATIENT } from './api.js'
import { PersistentClient } from './persistent-client.js'

/**
 * Reports hot and cold in turn, to a reaction of its own. With a condition, each hot report must make one command, also
 * when it is repeated at QoS 1. Without one, each report must, and so they go at QoS 2.
 */
export class Sensor extends PersistentClient {
  /** How many commands its acknowledged reports have earned. */
  earned = 0
  #deviceId
  #condition
  #reactionId
  #isHot = false
  #knownError = 0

  constructor(name, deviceId, condition) {
    super(name)
    this.#deviceId = deviceId
    this.#condition = condition
  }

  async register(server) {
    const { reactionId } = await server.ok('POST', '/reactions', {
      name: this.name,
      when: { topic: `sensors/${this.name}`, condition: this.#condition },
      command: { deviceId: this.#deviceId, type: 'reacted', options: PATIENT },
    })
    this.#reactionId = reactionId
  }

  onRoom() {
    if (this.inFlight.size > 0) return
    this.#isHot = !this.#isHot
    this.publish({ topic: `sensors/${this.name}`, body: { isHot: this.#isHot }, qos: this.#condition ? 1 : 2 })
  }

  onAcknowledged({ body }) {
    if (body.isHot || !this.#condition) this.earned++
  }

  /** Holds after each restart, so that a loss in one round cannot hide a repeat in another. */
  faults(ledger) {
    const error = ledger.firingsOf(this.#reactionId) - this.earned - this.#knownError
    this.#knownError += error
    return error === 0 ? [] : [`${error < 0 ? 'lost' : 'repeated'}: reaction to ${this.name}, ${Math.abs(error)} times`]
  }
}
