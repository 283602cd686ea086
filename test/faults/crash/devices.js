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
  aws: {
    filter: (id) => [`$aws/things/${id}/jobs/notify-next`, `$aws/things/${id}/jobs/start-next/accepted`],
    greeting: (id) => [[`$aws/things/${id}/jobs/start-next`, {}]],
    read(id, { topic, json: { execution } }) {
      if (!execution) return { answers: [] }
      if (topic.endsWith('/notify-next')) return { answers: this.greeting(id) }
      const { jobId, jobDocument, startedAt } = execution
      const result = [`$aws/things/${id}/jobs/${jobId}/update`, { status: jobDocument.fails ? 'FAILED' : 'SUCCEEDED' }]
      return { commandId: jobId, startedAt: startedAt * 1000, answers: [result] }
    },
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
  #started = new Set()
  #line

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
    const line = { replacedAt: undefined }
    if (this.#line) this.#line.replacedAt = Date.now()
    this.#line = line
    client.on('stray', (packet) => this.#onStray(packet, line))
    const ping = () => {
      const askedAt = Date.now()
      client.send({ cmd: 'pingreq' })
      client.once('pingresp', () => {
        this.#sentAfter = askedAt
        setTimeout(ping, PING_EVERY_MS)
      })
    }
    // A simulated socket knows when each message was sent.
    if (!client.node) ping()
    client.send({
      cmd: 'subscribe',
      messageId: this.nextPacketId(),
      subscriptions: [FIRMWARE[this.name].filter(this.name)].flat().map((topic) => ({ topic, qos: 1 })),
    })
    for (const [topic, body] of FIRMWARE[this.name].greeting?.(this.name) ?? []) this.publish({ topic, body, qos: 1 })
    await client.closed
  }

  /** A message on a connection that the device has given up, whose node has not noticed. */
  #onStray(packet, { replacedAt }) {
    const { commandId, startedAt } = FIRMWARE[this.name].read(this.name, packet)
    if (commandId && !startedAt) this.#ledger.noteArrival(commandId, { deviceId: this.name, sentAfter: 0, replacedAt })
  }

  onMessage(packet) {
    const { commandId, startedAt, answers } = FIRMWARE[this.name].read(this.name, packet)
    const sentAfter = startedAt ?? this.client.socket.sentAt ?? this.#sentAfter
    // A device that fetches its work is given what it has started whenever it asks, and that is no new sending.
    if (commandId && !this.#started.has(commandId))
      this.#ledger.noteArrival(commandId, { deviceId: this.name, sentAfter })
    if (startedAt) this.#started.add(commandId)
    for (const [topic, body] of answers) this.publish({ topic, body, qos: 1 })
  }
}
