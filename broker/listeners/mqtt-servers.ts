import { createServer, type Server } from 'node:net'
import { createServer as createTlsServer, type TLSSocket, type TlsOptions, type Server as TlsServer } from 'node:tls'
import { plainAddress } from '../../common/addresses.js'
import type { Broker } from '../broker.js'

/** AWS's SDKs offer the first on port 443. */
export const MQTT_PROTOCOLS = ['x-amzn-mqtt-ca', 'mqtt']
const SOCKET_OPTIONS = { noDelay: true }

export function createMqttServer(broker: Broker): Server {
  return createServer(SOCKET_OPTIONS, (socket) =>
    broker.accept(socket, { socket, address: plainAddress(socket.remoteAddress) }),
  )
}

export function createMqttsServer(broker: Broker, tls: TlsOptions): TlsServer {
  // Any client certificate passes the handshake, which proves that the client has its key. Its fingerprint decides.
  const options = {
    ...SOCKET_OPTIONS,
    ...tls,
    ALPNProtocols: MQTT_PROTOCOLS,
    requestCert: true,
    rejectUnauthorized: false,
  }
  return createTlsServer(options, (socket) => acceptSecure(broker, socket))
}

export function asksForMqtt({ alpnProtocol }: TLSSocket): boolean {
  return MQTT_PROTOCOLS.includes(alpnProtocol || '')
}

/** Takes a socket of either TLS port, after its handshake. */
export function acceptSecure(broker: Broker, socket: TLSSocket): void {
  socket.disableRenegotiation()
  broker.accept(socket, {
    socket,
    address: plainAddress(socket.remoteAddress),
    certificate: socket.getPeerX509Certificate()?.raw,
  })
}
