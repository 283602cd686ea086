import { PersistentClient } from './persistent-client.js'

const PING_EVERY_MS = 15

/** For each dialect: where a device listens, and what it makes of a message there. */
const FIRMWARE = {
  deiot: {
    filter: (id) => `default/devices/${id}/commands/+`,
    read(id, { json: { commandId, fails } }) {
      const answer = (channel, status) => [`default/devices/${id}/commands/${channel}`, { commandId, status }]
      return { commandId, answers: [answer('ack', 'received'), answer('response', fails ? 'error' : 'success')] }
    },
  },
  cococo: {
    filter: (id) => `d/${id}/i`,
    read(id, { json: { commandId, action, parameters } }) {
      const answer = (status) => [`d/${id}/s`, { command_type: action, commandId, status }]
      return { commandId, answers: [answer('accepted'), answer(parameters.fails ? 'failed' : 'completed')] }
    },
  },
  biot: {
    filter: (id) => `$aws/things/${id}/shadow/name/+/update/delta`,
    read(_id, { topic, json: { state } }) {
      const { metadata, data } = state
      const report = (more) => [
        topic.replace(/\/delta$/, ''),
        { state: { reported: { metadata: { ...metadata, ...more } } } },
      ]
      if (metadata?.state !== 'ACTIVE') return { answers: metadata ? [report()] : [] }
      const { commandId } = JSON.parse(Buffer.from(metadata.context, 'base64'))
      return { commandId, answers: [report(), report({ completionState: data?.fails ? 'ABORTED' : 'COMPLETED' })] }
    },
  },
  neo: {
    filter: (id) => `cmd/neo/${id}/req`,
    read: (_id, { json: { commandId, responseTopic, options } }) => ({
      commandId,
      answers: [[responseTopic, { commandResponse: options.fails ? null : 'done' }]],
    }),
  },
}

export const DIALECTS = Object.keys(FIRMWARE)
export const GROUP = 'machines'

/**
 * A device, named after its dialect, that answers each command and reports a failure if the payload has `fails`.
 *
 * When a command arrives says little on a busy machine. But one that arrives behind the answer to a CONNECT or a ping
 * was sent after that was asked, and this is the time that the ledger is given.
 */
export class Device extends PersistentClient {
  #ledger
  #sentAfter

  constructor(dialect, ledger) {
    super(dialect)
    this.#ledger = ledger
  }

  async register(server) {
    this.login = { as: await server.addDevice({ id: this.name, dialect: this.name, groups: [GROUP] }) }
  }

  /** Works until the connection ends. */
  async run(server) {
    this.#sentAfter = Date.now()
    const client = await this.connect(server)
    const ping = () => {
      const askedAt = Date.now()
      client.send({ cmd: 'pingreq' })
      client.once('pingresp', () => {
        this.#sentAfter = askedAt
        setTimeout(ping, PING_EVERY_MS)
      })
    }
    ping()
    client.send({
      cmd: 'subscribe',
      messageId: this.nextPacketId(),
      subscriptions: [{ topic: FIRMWARE[this.name].filter(this.name), qos: 1 }],
    })
    await client.closed
  }

  onMessage(packet) {
    const { commandId, answers } = FIRMWARE[this.name].read(this.name, packet)
    if (commandId) this.#ledger.noteArrival(commandId, { deviceId: this.name, sentAfter: this.#sentAfter })
    for (const [topic, body] of answers) this.publish({ topic, body, qos: 1 })
  }
}
