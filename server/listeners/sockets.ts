import type { Server, Socket } from 'node:net'
import type { Scheme } from '../../api/api.js'
import { plainAddress } from '../../common/addresses.js'
import { type Cancel, SECOND } from '../../common/clock.js'
import { heapHasRoom } from '../../common/heap.js'
import type { Runtime } from '../../runtime/runtime.js'
import { socketRoom } from './open-files.js'
import { tcpSocketOf } from './peers.js'
import type { TrustedProxies } from './trusted-proxies.js'

/** So many may log in however little memory there is, or an admin could not. */
const FEW_PENDING = 100

interface Watched {
  socket: Socket
  cancelDeadline: Cancel | undefined
  /** Its login, or its HTTP requests under way. */
  uses: number
  /** The set that it is in while it is not in use. */
  pending: Set<Watched>
}

/** All open sockets: closes those that stall in a handshake, the oldest of too many unused ones, and the rest at shutdown. */
export class Sockets {
  readonly #runtime: Runtime
  readonly #proxies: TrustedProxies
  readonly #room = socketRoom()
  readonly #open = new Map<Socket, Watched>()
  /** Those that have not logged in, and HTTP's between two requests, oldest first. A flood of one kind spares the other. */
  readonly #pendingMqtt = new Set<Watched>()
  readonly #pendingHttp = new Set<Watched>()

  constructor(runtime: Runtime, proxies: TrustedProxies) {
    this.#runtime = runtime
    this.#proxies = proxies
  }

  watch(server: Server, scheme: Scheme): void {
    const open = this.#open
    function onClose(this: Socket): void {
      const watched = open.get(this)
      open.delete(this)
      watched?.pending.delete(watched)
      watched?.cancelDeadline?.()
    }
    server.on('connection', (socket) => {
      // It has been reset while it waited to be accepted.
      if (socket.remotePort === undefined) return void socket.destroy()
      const hasHandshake = scheme !== 'mqtt' || this.#proxies.has(socket.remoteAddress)
      const cancelDeadline = hasHandshake ? this.#setDeadline(socket) : undefined
      const pending = scheme.startsWith('mqtt') ? this.#pendingMqtt : this.#pendingHttp
      const watched = { socket, cancelDeadline, uses: 0, pending }
      this.#open.set(socket, watched)
      pending.add(watched)
      socket.on('close', onClose)
      const count = this.#pendingMqtt.size + this.#pendingHttp.size
      if (count > this.#runtime.limits.maxPendingLogins) this.#closeOldest('SIGNALBOX_MAX_PENDING_LOGINS')
      else if (this.#open.size > this.#room)
        this.#closeOldest('the open-file limit lowers SIGNALBOX_MAX_PENDING_LOGINS')
      else if (count > FEW_PENDING && !heapHasRoom('passing')) this.#closeOldest('the heap is nearly full')
    })
  }

  /** The socket has finished its PROXY, TLS or WebSocket handshake, and is to log in over MQTT. */
  greeted(socket: Socket): void {
    const watched = this.#open.get(tcpSocketOf(socket))
    watched?.cancelDeadline?.()
    if (watched?.pending.delete(watched)) watched.pending = this.#pendingMqtt.add(watched)
  }

  /** While it waits for the server, a socket has no deadline. Returns the function that gives it a new one. */
  excuse(socket: Socket): () => void {
    const watched = this.#open.get(tcpSocketOf(socket))
    watched?.cancelDeadline?.()
    return () => {
      if (watched && !socket.destroyed) watched.cancelDeadline = this.#setDeadline(socket)
    }
  }

  /** The socket has logged in or made a request. Returns the function to call when that request has ended. */
  use(socket: Socket): () => void {
    const watched = this.#open.get(tcpSocketOf(socket))
    if (!watched) return () => {}
    watched.cancelDeadline?.()
    watched.cancelDeadline = undefined
    watched.uses++
    watched.pending.delete(watched)
    return () => {
      if (--watched.uses === 0 && !watched.socket.destroyed) watched.pending.add(watched)
    }
  }

  destroyAll(): void {
    for (const { socket } of this.#open.values()) socket.destroy()
  }

  #closeOldest(limit: string): void {
    const [oldest] = this.#pendingMqtt.size >= this.#pendingHttp.size ? this.#pendingMqtt : this.#pendingHttp
    if (!oldest) return
    oldest.pending.delete(oldest)
    this.#close(oldest.socket, 'too_many_pending_logins', `had not logged in, to make room for a new one (${limit})`)
  }

  #setDeadline(socket: Socket): Cancel {
    const { clock, limits } = this.#runtime
    return clock.after(limits.loginTimeoutSeconds * SECOND, () =>
      this.#close(socket, 'handshake_timeout', 'did not finish its handshake (SIGNALBOX_LOGIN_TIMEOUT_SECONDS)'),
    )
  }

  #close(socket: Socket, reason: string, fault: string): void {
    const fields = { address: plainAddress(socket.remoteAddress) }
    this.#runtime.drops.record(reason, fields, `Closed a connection that ${fault}`)
    socket.destroy()
  }
}
