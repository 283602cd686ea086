import type { IncomingMessage, ServerResponse } from 'node:http'
import type { Duplex } from 'node:stream'
import type { Server } from 'socket.io'
import { messageOf } from '../../common/errors.js'
import type { Services } from '../api.js'

export const SOCKET_IO_PATH = '/socket.io'

type EngineRequest = Parameters<Server['engine']['handleRequest']>[0]

/** Socket.IO, loaded at its first use: a server that nobody watches is spared the memory. */
export class SocketIo {
  readonly #services: Services
  #server: Promise<Server> | undefined

  constructor(services: Services) {
    this.#services = services
  }

  start(): void {}

  async stop(): Promise<void> {
    ;(await this.#server?.catch(() => undefined))?.engine.close()
  }

  handleRequest(request: IncomingMessage, response: ServerResponse): void {
    this.#hand(request, (engine) => engine.handleRequest(request as EngineRequest, response))
  }

  handleUpgrade(request: IncomingMessage, socket: Duplex, head: Buffer): void {
    this.#hand(request, (engine) => engine.handleUpgrade(request as EngineRequest, socket, head))
  }

  /** Loading fails if no file can be opened just then, and that must cost no more than the connection. */
  #hand(request: IncomingMessage, use: (engine: Server['engine']) => void): void {
    this.#load()
      .then(({ engine }) => use(engine))
      .catch((error) => {
        const message = `Closed a Socket.IO connection: ${messageOf(error)}`
        this.#services.runtime.drops.record('socket_io_failed', {}, message)
        request.socket.destroy()
      })
  }

  #load(): Promise<Server> {
    this.#server ??= import('./socket-server.js').then(({ createSocketServer }) => createSocketServer(this.#services))
    return this.#server
  }
}
