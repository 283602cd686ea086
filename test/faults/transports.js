import { once } from 'node:events'
import { connect } from 'node:net'
import { connect as connectTls } from 'node:tls'
import { createWebSocketStream, WebSocket } from 'ws'
import { TestClient } from '../support/client.js'
import { ADMIN } from '../support/server.js'

const host = '127.0.0.1'

async function when(event, socket) {
  await once(socket, event)
  return socket
}

async function webSocket(url, ca) {
  const socket = await when('open', new WebSocket(url, 'mqtt', { ca }))
  const stream = createWebSocketStream(socket)
  return stream.on('end', () => stream.destroy())
}

/** Each opens a byte stream to the broker, with all handshakes below MQTT done. */
export const TRANSPORTS = {
  TCP: ({ ports }) => when('connect', connect({ host, port: ports.mqtt })),
  TLS: ({ ports, caPem }) => when('secureConnect', connectTls({ host, port: ports.mqtts, ca: caPem })),
  WebSocket: ({ ports }) => webSocket(`ws://${host}:${ports.http}/mqtt`),
  'WebSocket over TLS': ({ ports, caPem }) => webSocket(`wss://${host}:${ports.https}/mqtt`, caPem),
}

export async function loggedIn(stream, options) {
  const client = new TestClient(await stream)
  await client.logIn({ username: ADMIN.name, password: ADMIN.token, ...options })
  return client
}

/** The first bytes of a packet that claims a body of `length` bytes. */
export function packetHead(header, length) {
  const bytes = [header]
  for (; length > 0x7f; length >>= 7) bytes.push((length & 0x7f) | 0x80)
  return Buffer.from([...bytes, length])
}
