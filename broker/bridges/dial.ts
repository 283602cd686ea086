import { connect, isIP } from 'node:net'
import type { Duplex } from 'node:stream'
import { connect as connectTls } from 'node:tls'
import { createWebSocketStream, WebSocket } from 'ws'
import { messageOf, systemCodeOf } from '../../common/errors.js'
import { ProtocolError } from '../wire/packets.js'
import type { Bridge } from './bridge.js'
import { isSecure, portOf } from './check.js'
import { LARGEST_PACKET } from './line.js'

export interface Dialled {
  stream: Duplex
  /** Known once the other side has been reached. */
  localPort: number | undefined
}

/** Opens the stream to the other broker. It takes writes at once. */
export function dial(bridge: Bridge): Dialled {
  const url = new URL(bridge.url)
  const host = url.hostname.replace(/^\[|\]$/g, '')
  const credentials = { ca: bridge.caPem, cert: bridge.certificatePem, key: bridge.privateKeyPem }
  if (url.protocol.startsWith('ws')) {
    const options = { ...credentials, perMessageDeflate: false, maxPayload: LARGEST_PACKET }
    const socket = new WebSocket(url, bridge.protocolVersion === 3 ? ['mqttv3.1', 'mqtt'] : ['mqtt'], options)
    const dialled: Dialled = { stream: createWebSocketStream(socket), localPort: undefined }
    socket.once('upgrade', (response) => Object.assign(dialled, { localPort: response.socket.localPort }))
    socket.on('error', () => {})
    return dialled
  }
  const place = { host, port: portOf(url) }
  const socket = isSecure(url)
    ? connectTls({ ...place, ...credentials, servername: isIP(host) ? undefined : host })
    : connect(place)
  const dialled: Dialled = { stream: socket.setNoDelay(true), localPort: undefined }
  socket.once('connect', () => Object.assign(dialled, { localPort: socket.localPort }))
  return dialled
}

/** Why a connection failed, in words that tell what to mend. */
export function causeOf(error: unknown, bridge: Bridge): string {
  const { host, hostname } = new URL(bridge.url)
  const code = systemCodeOf(error)
  const detail = messageOf(error).trim() || code
  if (error instanceof ProtocolError) return `${host} broke the MQTT protocol: ${detail}`
  if (code === 'ECONNREFUSED') return `Nothing listens at ${host} (ECONNREFUSED)`
  if (code === 'ENOTFOUND' || code === 'EAI_AGAIN') return `The name ${hostname} was not found (${code})`
  if (code === 'ECONNRESET' || code === 'EPIPE') return `${host} closed the connection (${code})`
  if (code === 'ERR_TLS_CERT_ALTNAME_INVALID') return `The certificate of ${host} is for other names. ${detail}`
  if (/^ERR_SSL.*ALERT/.test(code ?? ''))
    return `${host} refused the TLS handshake (${code}). Check "certificatePem" and "privateKeyPem"`
  if (code?.startsWith('ERR_SSL') || code === 'EPROTO') return `${host} does not speak TLS on that port (${code})`
  if (/CERT|SIGNATURE/.test(code ?? ''))
    return `The certificate of ${host} is not trusted: ${detail}. Give its CA as "caPem"`
  return detail ?? 'The connection failed'
}
