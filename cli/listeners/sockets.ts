import type { Server, Socket } from 'node:net'
import { plainAddress } from '../../common/addresses.js'
import { type Cancel, SECOND } from '../../common/clock.js'
import type { Runtime } from '../../persistence/runtime.js'

/** A TLS socket is another object than the TCP socket under it, but has the same two ends. */
function endsOf(socket: Socket): string {
  return `${socket.remoteAddress} ${socket.remotePort} ${socket.localPort}`
}

/** All open sockets: closes those that stall in a handshake, and the rest at shutdown. */
export class Sockets {
  readonly #runtime: Runtime
  readonly #open = new Set<Socket>()
  readonly #deadlines = new Map<string, Cancel>()
  readonly #greeted = new WeakSet<Socket>()

  constructor(runtime: Runtime) {
    this.#runtime = runtime
  }

  watch(server: Server, { hasHandshake }: { hasHandshake: boolean }): void {
    server.on('connection', (socket) => {
      this.#open.add(socket)
      socket.once('close', () => this.#open.delete(socket))
      if (hasHandshake) this.#setDeadline(socket)
    })
  }

  /** The socket has finished its TLS handshake or the head of its first HTTP request. */
  greeted(socket: Socket): void {
    if (this.#greeted.has(socket)) return
    this.#greeted.add(socket)
    this.#clearDeadline(endsOf(socket))
  }

  destroyAll(): void {
    for (const socket of this.#open) socket.destroy()
  }

  #setDeadline(socket: Socket): void {
    const { clock, limits, drops } = this.#runtime
    const ends = endsOf(socket)
    const cancel = clock.after(limits.loginTimeoutSeconds * SECOND, () => {
      const fields = { address: plainAddress(socket.remoteAddress) }
      drops.record(
        'handshake_timeout',
        fields,
        'Closed a connection that did not finish its handshake (SIGNALBOX_LOGIN_TIMEOUT_SECONDS)',
      )
      socket.destroy()
    })
    this.#deadlines.set(ends, cancel)
    socket.once('close', () => this.#clearDeadline(ends))
  }

  #clearDeadline(ends: string): void {
    this.#deadlines.get(ends)?.()
    this.#deadlines.delete(ends)
  }
}
