import { Socket } from 'node:net'
import type { TLSSocket } from 'node:tls'

/** Makes a proxy's socket give its client's address to all who ask: the broker, plugins and the log. */
export function setRemoteAddress(socket: Socket, address: string | undefined): void {
  if (address !== socket.remoteAddress) Object.defineProperty(socket, 'remoteAddress', { value: address })
}

/** A TLS socket is another object than the TCP socket under it, but has the same two ends, whatever a proxy says. */
export function endsOf(socket: Socket): string {
  const peer = Reflect.get(Socket.prototype, 'remoteAddress', socket)
  return `${peer} ${socket.remotePort} ${socket.localAddress} ${socket.localPort}`
}

/** Node has no public way to it, and a TLS socket whose handshake has failed no longer knows its own ends. */
export function tcpSocketOf(socket: TLSSocket): Socket {
  return (socket as { _parent?: Socket })._parent ?? socket
}
