import { setTimeout as sleep } from 'node:timers/promises'
import { ADMIN } from '../../support/server.js'
import { seededRandom } from '../random.js'
import { deliveryFaults, retainedFaults } from './accounts.js'
import { Publisher, Subscriber } from './parties.js'
import { Requests } from './requests.js'

const LONGEST_LOAD_MS = 600

/** Kills one server again and again under load, on the same data, and keeps the accounts of what it acknowledged. */
export class CrashRun {
  faults = []
  #server
  #random
  #publishers
  #requests = new Requests()
  #online = new Subscriber('always-online')
  #fitful = new Subscriber('often-offline')

  constructor(server, seed) {
    this.#server = server
    this.#random = seededRandom(seed)
    this.#publishers = ['first', 'second', 'third'].map((name) => new Publisher(name, this.#random.fork()))
  }

  /** How much was acknowledged, by kind. */
  get counts() {
    const levels = this.#publishers.flatMap(({ acknowledged }) => [...acknowledged.values()])
    const at = (qos) => levels.filter((level) => level === qos).length
    return { qos1: at(1), qos2: at(2), ...this.#requests.counts }
  }

  async begin() {
    for (const subscriber of [this.#online, this.#fitful]) {
      const client = await subscriber.connect(this.#server, ADMIN)
      await client.subscribe('load/#', 2)
      await client.end()
    }
  }

  /** The kill may fall anywhere from the logins and the backlog to steady load, but not before `after` resolves. */
  async loadAndKill({ after } = {}) {
    const server = this.#server
    const subscribers = this.#random.below(3) === 0 ? [this.#online, this.#fitful] : [this.#online]
    let isKilled = false
    const work = [
      ...subscribers.map(async (subscriber) => (await subscriber.connect(server, ADMIN)).closed),
      ...this.#publishers.map((publisher) => publisher.run(server)),
      ...this.#requests.loops(server),
    ].map(async (task) => {
      const cause = await task.catch((error) => error.message)
      if (!isKilled) this.faults.push(`ended before the kill: ${cause ?? 'a connection'}`)
    })
    await after?.()
    await sleep(this.#random.below(LONGEST_LOAD_MS))
    isKilled = true
    server.child.kill('SIGKILL')
    // What is still in the sockets was promised too, so the clients read to the end.
    await Promise.all([server.exited, ...work])
    server.dropClients()
  }

  /** Looks before any new load could cover a loss. */
  async restartAndCheck() {
    await this.#server.start()
    this.faults.push(...(await retainedFaults(this.#server, this.#publishers)))
    this.faults.push(...(await this.#requests.faults(this.#server)))
  }

  /** Empties the sessions' queues, and closes the accounts. */
  async finish() {
    const server = this.#server
    await Promise.all(this.#publishers.map((publisher) => publisher.run(server, { more: false })))
    await (await server.connect()).publish('load/end', '')
    for (const subscriber of [this.#online, this.#fitful]) {
      await (await subscriber.connect(server, ADMIN)).take('load/end')
      this.faults = this.faults.concat(deliveryFaults(subscriber, this.#publishers))
    }
    this.faults.push(...(await this.#requests.faults(server, { all: true })))
  }
}
