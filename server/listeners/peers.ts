import type { Socket } from 'node:net'

/** Makes a proxy's socket give its client's address to all who ask: the broker, plugins and the log. */
export function setRemoteAddress(socket: Socket, address: string | undefined): void {
  if (address !== socket.remoteAddress) Object.defineProperty(socket, 'remoteAddress', { value: address })
}

/** The socket itself, or the one under a TLS socket. Node has no public way to that. */
export function tcpSocketOf(socket: Socket): Socket {
  return (socket as { _parent?: Socket })._parent ?? socket
}
