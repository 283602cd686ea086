import { FrameReader } from '../../../dist/broker/wire/frame-reader.js'
import { ADMIN } from '../../support/server.js'

/** Logs in with MQTT 5. With `expiry`, in seconds, it resumes or begins a persistent session. */
export function connect5(server, { expiry, properties, ...options } = {}) {
  const session = expiry !== undefined && { sessionExpiryInterval: expiry }
  return server.connect({ protocolVersion: 5, clean: !session, properties: { ...session, ...properties }, ...options })
}

export const bytes = (...parts) =>
  Buffer.concat(parts.map((part) => Buffer.from(typeof part === 'number' ? [part] : part)))
export const string = (value) => bytes(0, bytes(value).length, value)
export const pair = (name, value) => bytes(0x26, string(name), string(value))

/** The parts with their length in front, as a packet's body and its properties have it. */
export function sized(...parts) {
  const { length } = bytes(...parts)
  return bytes(length < 128 ? length : [(length & 127) | 128, length >> 7], ...parts)
}

export const packet = (header, ...parts) => bytes(header, sized(...parts))

export function connectPacket({ flags = 0xc2, properties = [], id = '', will = [], login } = {}) {
  const credentials = login ?? [string(ADMIN.name), string(ADMIN.token)]
  return packet(0x10, string('MQTT'), 5, flags, [0, 0], sized(...properties), string(id), ...will, ...credentials)
}

/** The packets that the client gets from now on, as they were on the wire. */
export function framesOf(client) {
  const frames = []
  const reader = new FrameReader()
  client.socket.prependListener('data', (chunk) => {
    reader.push(chunk)
    while (reader.next(Number.POSITIVE_INFINITY, '')) frames.push(reader.bytes.subarray(reader.start, reader.end))
  })
  return frames
}
