import { once } from 'node:events'
import { createServer } from 'node:http'
import t from 'tap'
import { WebSocket, WebSocketServer } from 'ws'
import { mqttOverWebSocket } from '../../dist/broker/listeners/websocket.js'
import { streamOf } from '../../dist/broker/listeners/websocket-stream.js'

const MEGABYTE = Buffer.alloc(1024 * 1024)
const server = new WebSocketServer({ host: '127.0.0.1', port: 0 })
await once(server, 'listening')
t.teardown(() => server.close())

async function pair(t) {
  const client = new WebSocket(`ws://127.0.0.1:${server.address().port}`)
  t.teardown(() => client.terminate())
  const [[accepted, request]] = await Promise.all([once(server, 'connection'), once(client, 'open')])
  return { client, accepted, socket: request.socket, stream: streamOf(accepted) }
}

t.test('the broker is handed the request and the address, and no message over the limit', async (t) => {
  const [accepted, refusals] = [[], []]
  const runtime = {
    limits: { maxPacketBytes: 1024, maxLoginPacketBytes: 4 * MEGABYTE.length },
    drops: { record: (reason) => refusals.push(reason) },
  }
  const upgrade = mqttOverWebSocket({ accept: (...given) => accepted.push(given) }, runtime)
  const http = createServer().on('upgrade', upgrade).listen(0, '127.0.0.1')
  t.teardown(() => http.close())
  await once(http, 'listening')
  const client = new WebSocket(`ws://127.0.0.1:${http.address().port}/a?b=c`, 'mqtt')
  t.teardown(() => client.terminate())
  await once(client, 'open')
  const [[stream, { request, address }]] = accepted
  t.same([request.url, address], ['/a?b=c', '127.0.0.1'])
  stream.on('data', () => t.fail('the message was passed on'))
  client.send(MEGABYTE)
  await once(client, 'close')
  t.same(refusals, ['packet_too_large'])
})

t.test('a paused stream stops reading its socket, and goes on where it was', async (t) => {
  const { client, socket, stream } = await pair(t)
  let received = 0
  stream.on('data', (chunk) => {
    received += chunk.length
    stream.pause()
  })
  for (let count = 0; count < 16; count++) client.send(MEGABYTE)
  await once(stream, 'data')
  for (let turn = 0; turn < 200; turn++) await new Promise(setImmediate)
  t.ok(socket.bytesRead < 2 * MEGABYTE.length, `${socket.bytesRead} bytes were read`)
  while (received < 16 * MEGABYTE.length) await once(stream.resume(), 'data')
  t.equal(received, 16 * MEGABYTE.length)
})

t.test('what a client sent before it hung up comes out before the close, also while paused', async (t) => {
  const { client, accepted, stream } = await pair(t)
  const chunks = []
  stream.on('data', (chunk) => chunks.push(chunk))
  accepted.once('message', () => {
    stream.pause()
    // The rest of what has arrived is still handed on when the socket closes.
    accepted.terminate()
  })
  for (const word of ['one', 'two', 'three']) client.send(Buffer.from(word))
  await once(stream, 'close')
  t.equal(chunks.join(''), 'onetwothree')
})

t.test('output that the client does not take is counted, and destroying the stream frees it at once', async (t) => {
  const { client, socket, stream } = await pair(t)
  client.pause()
  for (let count = 0; count < 16; count++) stream.write(MEGABYTE)
  t.equal(stream.writableLength, 16 * MEGABYTE.length)
  stream.destroy()
  await new Promise(setImmediate)
  t.ok(socket.destroyed)
})
