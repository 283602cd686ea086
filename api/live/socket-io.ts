import type { IncomingMessage, ServerResponse } from 'node:http'
import type { Duplex } from 'node:stream'
import type { Server } from 'socket.io'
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
    ;(await this.#server)?.engine.close()
  }

  async handleRequest(request: IncomingMessage, response: ServerResponse): Promise<void> {
    ;(await this.#load()).engine.handleRequest(request as EngineRequest, response)
  }

  async handleUpgrade(request: IncomingMessage, socket: Duplex, head: Buffer): Promise<void> {
    ;(await this.#load()).engine.handleUpgrade(request as EngineRequest, socket, head)
  }

  #load(): Promise<Server> {
    this.#server ??= import('./socket-server.js').then(({ createSocketServer }) => createSocketServer(this.#services))
    return this.#server
  }
}
