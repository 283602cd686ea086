import { createServer } from 'node:net'
import Fastify from 'fastify'
import { encodeSized } from '../dist/broker/wire/fields.js'
import { FrameReader } from '../dist/broker/wire/frame-reader.js'
import { FrameWriter } from '../dist/broker/wire/frame-writer.js'
import { CONNECT, PUBACK, PUBLISH, RETAIN_FLAG, SUBSCRIBE } from '../dist/broker/wire/packets.js'
import { readChunks } from '../dist/broker/wire/read-chunks.js'
import { append } from './bare-journal.js'

/*
 * The least that Node can do for the benchmark's loads. It checks nothing, and keeps nothing that could be read back. The
 * wills, messages, commands and answers that Signalbox must store are written to a file, and synced before they are
 * acknowledged or sent on. A message goes to whoever has subscribed to its very topic, or else to the last wildcard.
 */

const QOS_1 = 2
const [CLEAN_SESSION, HAS_WILL] = [2, 4]
const clients = new Map()
const subscribers = new Map()
const waiting = new Map()
let wildcardSubscriber
let count = 0

function publish({ header, body }, { writer }) {
  const topicEnd = 2 + body.readUInt16BE(0)
  const packetId = header & QOS_1 && body.readUInt16BE(topicEnd)
  const name = body.toString('latin1', 2, topicEnd)
  const [topic, payload] = [body.subarray(0, topicEnd), body.subarray(topicEnd + (packetId ? 2 : 0))]
  const acknowledge = () => packetId && writer.acknowledgment(PUBACK, packetId)
  if (name.startsWith('default/') && name.includes('/commands/')) return takeAnswer(name, payload, acknowledge)
  const subscriber = subscribers.get(name) ?? wildcardSubscriber
  const forward = () => {
    acknowledge()
    subscriber.writer.publish(header & QOS_1, topic, packetId, payload)
  }
  const isTelemetry = name.startsWith('default/')
  if (!isTelemetry && !(header & RETAIN_FLAG) && !subscriber.isPersistent) return forward()
  append(isTelemetry ? jsonBytes(JSON.parse(payload)) : body, packetId ? forward : undefined)
  if (!packetId) forward()
}

function takeAnswer(name, payload, acknowledge) {
  const answer = JSON.parse(payload)
  append(payload, () => {
    acknowledge()
    if (!name.endsWith('/response')) return
    waiting.get(answer.commandId)?.(answer)
    waiting.delete(answer.commandId)
  })
}

function connect({ body }, client) {
  clients.set(body.toString('latin1', 12, 12 + body.readUInt16BE(10)), client)
  client.isPersistent = !(body[7] & CLEAN_SESSION)
  const accept = () => client.writer.raw(Buffer.from([0x20, 2, 0, 0]))
  if (body[7] & HAS_WILL) append(body, accept)
  else accept()
}

function subscribe({ body }, client) {
  const filter = body.toString('latin1', 4, body.length - 1)
  if (filter.endsWith('#')) wildcardSubscriber = client
  else subscribers.set(filter, client)
  client.writer.raw(Buffer.from([0x90, 3, body[0], body[1], body.at(-1)]))
}

function sendCommand(deviceId, type, payload) {
  const commandId = `cmd_${++count}`
  const [topic, bytes] = [
    encodeSized(`default/devices/${deviceId}/commands/${type}`),
    jsonBytes({ commandId, ...payload }),
  ]
  append(bytes, () => clients.get(deviceId).writer.publish(QOS_1, topic, 1, bytes))
  return commandId
}

const jsonBytes = (value) => Buffer.from(JSON.stringify(value))
const HANDLERS = { [PUBLISH]: publish, [CONNECT]: connect, [SUBSCRIBE]: subscribe }

const mqtt = createServer({ noDelay: true }, (socket) => {
  const [reader, client] = [new FrameReader(), { writer: new FrameWriter(socket), isPersistent: false }]
  socket.on('error', () => {})
  readChunks(socket, (chunk) => {
    reader.push(chunk)
    while (reader.next(Number.POSITIVE_INFINITY, '')) HANDLERS[reader.header >> 4]?.(reader, client)
  })
})

const http = Fastify()
  .post('/devices/:id/commands/:type', async ({ params: { id, type }, body }) => {
    const commandId = sendCommand(id, type, body)
    const { data } = await new Promise((resolve) => waiting.set(commandId, resolve))
    return { commandId, status: 'completed', timestamp: new Date().toISOString(), result: data }
  })
  .post('/devices/batch/commands', async ({ body: { type, payload } }) =>
    Array.from(clients.keys(), (id) => sendCommand(id, type, payload)),
  )

await http.listen({ port: 0, host: '127.0.0.1' })
mqtt.listen({ port: 0, host: '127.0.0.1', backlog: 4096 }, () =>
  process.send({ http: http.server.address().port, mqtt: mqtt.address().port }),
)
