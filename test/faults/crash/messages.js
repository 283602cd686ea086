import { deliveryFaults, retainedFaults } from './message-accounts.js'
import { END_TOPIC, Publisher, Subscriber } from './parties.js'

const VERSION_5 = { protocolVersion: 5, properties: { sessionExpiryInterval: 86_400, receiveMaximum: 200 } }
/** Each is a client's name and its login. */
const PUBLISHERS = { first: {}, second: {}, third: VERSION_5 }
/** The members of an audience are owed each message between them. Each is online in one round of `onlineOneIn`. */
const AUDIENCES = [
  { name: 'always-online', filter: 'load/+/+', onlineOneIn: 1, logins: [VERSION_5] },
  { name: 'often-offline', filter: 'load/+/+', onlineOneIn: 3, logins: [{}] },
  { name: 'group', filter: '$share/group/load/+/+', onlineOneIn: 2, logins: [{}, VERSION_5] },
]

/** Plain MQTT between persistent sessions. */
export class Messages {
  publishers
  #random
  #audiences = AUDIENCES.map((audience) => ({
    ...audience,
    members: audience.logins.map((login, index) => new Subscriber(`${audience.name}-${index}`, login)),
  }))

  constructor(random, { window } = {}) {
    this.#random = random
    this.publishers = Object.entries(PUBLISHERS).map(
      ([name, login]) => new Publisher(name, login, random.fork(), window),
    )
  }

  get counts() {
    const at = (qos) => this.publishers.reduce((sum, { countByQos }) => sum + countByQos[qos], 0)
    return { qos1: at(1), qos2: at(2) }
  }

  async begin(server) {
    for (const { filter, members } of this.#audiences) {
      for (const member of members) await member.subscribe(server, filter)
    }
  }

  loops(server) {
    const online = this.#audiences.flatMap(({ members, onlineOneIn }) =>
      members.filter(() => this.#random.below(onlineOneIn) === 0),
    )
    return [
      ...online.map((subscriber) => async () => (await subscriber.connect(server)).closed),
      ...this.publishers.map((publisher) => () => publisher.run(server)),
    ]
  }

  check(server) {
    return retainedFaults(server, this.publishers)
  }

  async finish(server) {
    await Promise.all(this.publishers.map((publisher) => publisher.settle(server)))
    await (await server.connect()).publish(END_TOPIC, '')
    await Promise.all(this.#audiences.flatMap(({ members }) => members.map((member) => member.drain(server))))
    return this.#audiences.flatMap((audience) => deliveryFaults(audience, this.publishers))
  }
}
