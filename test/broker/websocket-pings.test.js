import { once } from 'node:events'
import packets from 'mqtt-packet'
import t from 'tap'
import WebSocket from 'ws'
import { ADMIN, startTestServer } from '../support/server.js'

t.test('pings are answered while output is buffered, and their pongs do not pile up', async (t) => {
  const server = await startTestServer(t)
  const socket = new WebSocket(`ws://127.0.0.1:${server.ports.http}/mqtt`, 'mqtt')
  t.teardown(() => socket.terminate())
  const send = (packet) => socket.send(packets.generate(packet))
  await once(socket, 'open')
  send({ cmd: 'connect', clientId: 'slow', username: ADMIN.name, password: Buffer.from(ADMIN.token) })
  await once(socket, 'message')
  send({ cmd: 'subscribe', messageId: 1, subscriptions: [{ topic: 'bulk', qos: 0 }] })
  await once(socket, 'message')

  socket.pause()
  const other = await server.watch('pinged')
  for (let count = 0; count < 2; count++) await other.publish('bulk', Buffer.alloc(7_000_000))
  const pongs = []
  socket.on('pong', (data) => pongs.push(String(data)))
  for (let count = 1; count <= 1000; count++) socket.ping(String(count))
  send({ cmd: 'publish', topic: 'pinged', payload: '' })
  await other.take()
  socket.resume()
  while (pongs.at(-1) !== '1000') await once(socket, 'pong')
  t.same(pongs, ['1', '1000'])
})
