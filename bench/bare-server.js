import { createServer } from 'node:net'
import Fastify from 'fastify'
import { encodeSized } from '../dist/broker/wire/fields.js'
import { FrameReader } from '../dist/broker/wire/frame-reader.js'
import { FrameWriter } from '../dist/broker/wire/frame-writer.js'
import { CONNECT, PUBACK, PUBLISH, SUBSCRIBE } from '../dist/broker/wire/packets.js'
import { readChunks } from '../dist/broker/wire/read-chunks.js'

/*
 * The least that Node can do for the benchmark's loads. It checks, matches and stores nothing: a command's answer ends
 * its request, and any other message goes to whoever subscribed last.
 */

const ANSWER_END = Buffer.from('/response')
const writers = new Map()
const waiting = new Map()
let subscriber
let count = 0

function publish({ header, body }, writer) {
  const topicEnd = 2 + body.readUInt16BE(0)
  const packetId = header & 6 && body.readUInt16BE(topicEnd)
  const [topic, payload] = [body.subarray(0, topicEnd), body.subarray(topicEnd + (packetId ? 2 : 0))]
  if (packetId) writer.acknowledgment(PUBACK, packetId)
  if (count === 0) return subscriber.publish(header & 6, topic, packetId, payload)
  const answer = JSON.parse(payload)
  if (!topic.includes(ANSWER_END)) return
  waiting.get(answer.commandId)(answer)
  waiting.delete(answer.commandId)
}

function take(reader, writer) {
  const type = reader.header >> 4
  if (type === PUBLISH) publish(reader, writer)
  if (type !== CONNECT && type !== SUBSCRIBE) return
  const { body } = reader
  if (type === CONNECT) writers.set(body.toString('latin1', 12, 12 + body.readUInt16BE(10)), writer)
  else subscriber = writer
  writer.raw(Buffer.from(type === CONNECT ? [0x20, 2, 0, 0] : [0x90, 3, body[0], body[1], body.at(-1)]))
}

const mqtt = createServer({ noDelay: true }, (socket) => {
  const [reader, writer] = [new FrameReader(), new FrameWriter(socket)]
  socket.on('error', () => {})
  readChunks(socket, (chunk) => {
    reader.push(chunk)
    while (reader.next(Number.POSITIVE_INFINITY, '')) take(reader, writer)
  })
})

const http = Fastify().post('/devices/:id/commands/:type', async ({ params: { id, type }, body }) => {
  const commandId = `cmd_${++count}`
  const topic = encodeSized(`default/devices/${id}/commands/${type}`)
  writers.get(id).publish(2, topic, 1, Buffer.from(JSON.stringify({ commandId, ...body })))
  const { data } = await new Promise((resolve) => waiting.set(commandId, resolve))
  return { commandId, status: 'completed', timestamp: new Date().toISOString(), result: data }
})

await http.listen({ port: 0, host: '127.0.0.1' })
mqtt.listen({ port: 0, host: '127.0.0.1', backlog: 4096 }, () =>
  process.send({ http: http.server.address().port, mqtt: mqtt.address().port }),
)
