import type { IncomingMessage } from 'node:http'

const forwardedFor = new WeakMap<IncomingMessage, string>()

/** A peer's address, without the prefix that IPv4 gets on an IPv6 socket. */
export function plainAddress(address: string | undefined): string {
  return address?.replace(/^::ffff:/, '') ?? 'unknown'
}

/** Who made a request. It is not a fact of the socket, since a proxy sends many clients' requests over one. */
export function clientAddress(request: IncomingMessage): string {
  return forwardedFor.get(request) ?? plainAddress(request.socket.remoteAddress)
}

/** Whether a trusted proxy has passed the request on. */
export function isForwarded(request: IncomingMessage): boolean {
  return forwardedFor.has(request)
}

export function setClientAddress(request: IncomingMessage, address: string): void {
  forwardedFor.set(request, address)
}
