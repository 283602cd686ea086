import { once } from 'node:events'
import { createServer as createHttpServer, type Server as HttpServer, type IncomingMessage } from 'node:http'
import { createServer as createHttpsServer } from 'node:https'
import type { AddressInfo, Server, Socket } from 'node:net'
import type { SecureContextOptions, Server as TlsServer } from 'node:tls'
import type { ServerCertificate } from '../../access/certificates/server-certificate.js'
import type { Api, Scheme } from '../../api/api.js'
import { SOCKET_IO_PATH, type SocketIo } from '../../api/live/socket-io.js'
import type { Broker } from '../../broker/broker.js'
import {
  acceptSecure,
  asksForMqtt,
  createMqttServer,
  createMqttsServer,
  MQTT_PROTOCOLS,
} from '../../broker/listeners/mqtt-servers.js'
import { mqttOverWebSocket, offersMqtt, type UpgradeHandler } from '../../broker/listeners/websocket.js'
import { plainAddress } from '../../common/addresses.js'
import { MINUTE } from '../../common/clock.js'
import { messageOf, SetupError, systemCodeOf } from '../../common/errors.js'
import { Pacer } from '../../common/pacer.js'
import type { Runtime } from '../../runtime/runtime.js'
import { hostFor, SCHEMES } from '../addresses.js'
import { type Settings, variableOf } from '../settings/schema.js'
import { setRemoteAddress, tcpSocketOf } from './peers.js'
import { readProxyHeader } from './proxy-protocol.js'
import { Sockets } from './sockets.js'
import { explainTlsFailures } from './tls-diagnosis.js'
import type { TrustedProxies } from './trusted-proxies.js'
import { WebSocketAwareRequest } from './upgrades.js'

/** A listener that is off has none. */
export type Ports = Partial<Record<Scheme, number>>

const BACKLOG = 4096
/** Each takes about a millisecond, and a small board ten. */
const HANDSHAKES_PER_TURN = 4
const MQTT_PATH = '/mqtt'
const NO_SUCH_UPGRADE =
  'HTTP/1.1 404 Not Found\r\nConnection: close\r\n\r\nFor MQTT over WebSocket, offer the subprotocol "mqtt" or use /mqtt\n'
const HTTP_OPTIONS = {
  requestTimeout: MINUTE,
  keepAliveTimeout: 72_000,
  noDelay: true,
  IncomingMessage: WebSocketAwareRequest,
}
/** As on the mqtts port, any client certificate passes the handshake, and its fingerprint decides. */
const HTTPS_OPTIONS = {
  requestCert: true,
  rejectUnauthorized: false,
  ALPNProtocols: ['http/1.1', 'x-amzn-http-ca', ...MQTT_PROTOCOLS],
}

interface Parts {
  runtime: Runtime
  settings: Settings
  broker: Broker
  api: Api
  socketIo: SocketIo
  certificate: ServerCertificate
  proxies: TrustedProxies
}

/** The four ports. */
export class Listeners {
  readonly ports: Ports = {}
  readonly #parts: Parts
  readonly #sockets: Sockets
  readonly #handshakes = new Pacer(HANDSHAKES_PER_TURN)
  readonly #servers: Server[] = []
  readonly #upgrades: Map<string, UpgradeHandler>

  constructor(parts: Parts) {
    this.#parts = parts
    this.#sockets = new Sockets(parts.runtime, parts.proxies)
    parts.broker.loggedIn.listen((socket) => this.#sockets.use(socket))
    this.#upgrades = new Map<string, UpgradeHandler>([
      [MQTT_PATH, mqttOverWebSocket(parts.broker, parts.runtime)],
      [
        SOCKET_IO_PATH,
        (request, socket, head) => {
          this.#sockets.use(request.socket)
          parts.socketIo.handleUpgrade(request, socket, head)
        },
      ],
    ])
  }

  async start(): Promise<void> {
    const { settings, runtime } = this.#parts
    for (const scheme of SCHEMES) {
      const port = settings[`${scheme}Port`]
      if (port === 'off') continue
      const server = this.#create(scheme)
      const host = hostFor(scheme, settings)
      this.#prepareConnections(server, scheme)
      this.#sockets.watch(server, scheme)
      await once(server.listen({ host, port, backlog: BACKLOG }), 'listening').catch((error) => {
        throw listenFailure(error, scheme, host, port)
      })
      server.on('error', (error) =>
        runtime.drops.record('accept_failed', {}, `Could not accept a connection: ${error.message}`),
      )
      this.#servers.push(server)
      this.ports[scheme] = (server.address() as AddressInfo).port
    }
  }

  /** Takes no new connections. Those that are open may finish what they are doing. */
  stop(): void {
    for (const server of this.#servers.splice(0)) server.close()
  }

  disconnectAll(): void {
    this.#sockets.destroyAll()
  }

  #create(scheme: Scheme): Server {
    const { broker, certificate } = this.#parts
    if (scheme === 'mqtt') return createMqttServer(broker)
    if (scheme === 'http') return this.#serveHttp(createHttpServer(HTTP_OPTIONS))
    if (scheme === 'https') {
      const server = createHttpsServer({ ...HTTP_OPTIONS, ...HTTPS_OPTIONS, ...this.#contextFor(scheme) })
      this.#divertMqtt(server)
      return this.#serveHttp(this.#secure(server, scheme))
    }
    const server = this.#secure(createMqttsServer(broker, certificate.tlsOptions), scheme)
    return server.prependListener('secureConnection', (socket) => {
      setRemoteAddress(socket, tcpSocketOf(socket).remoteAddress)
      this.#sockets.greeted(socket)
    })
  }

  /** A client that asks for MQTT by ALPN goes to the broker, and never meets the HTTP parser. */
  #divertMqtt(server: TlsServer): void {
    const handlers = server.listeners('secureConnection')
    server.removeAllListeners('secureConnection').on('secureConnection', (socket) => {
      if (asksForMqtt(socket)) {
        this.#sockets.greeted(socket)
        return acceptSecure(this.#parts.broker, socket)
      }
      socket.disableRenegotiation()
      for (const handler of handlers) handler.call(server, socket)
    })
  }

  /** Holds a new socket back from the server's own handler while its PROXY header, a certificate or its turn is awaited. */
  #prepareConnections(server: Server, scheme: Scheme): void {
    const { certificate, proxies, runtime } = this.#parts
    const isSecure = scheme.endsWith('s')
    const handlers = server.listeners('connection')
    const handOver = (socket: Socket): void => {
      for (const handler of handlers) handler.call(server, socket)
    }
    const prepare = async (socket: Socket, isProxied: boolean): Promise<void> => {
      if (isProxied) setRemoteAddress(socket, (await readProxyHeader(socket)) ?? socket.remoteAddress)
      if (isSecure) await Promise.all([certificate.prepare(), this.#turnOf(socket)])
      if (socket.destroyed) return
      handOver(socket)
      if (isSecure) return
      this.#sockets.greeted(socket)
      socket.resume()
    }
    server.removeAllListeners('connection').on('connection', (socket) => {
      const isProxied = scheme.startsWith('mqtt') && proxies.has(socket.remoteAddress)
      if (!isProxied && !isSecure) return handOver(socket)
      socket.on('error', () => socket.destroy())
      prepare(socket, isProxied).catch((error) => {
        const fields = { address: plainAddress(socket.remoteAddress) }
        runtime.drops.record('protocol_error', fields, `Closed a connection for its PROXY header: ${messageOf(error)}`)
        socket.destroy()
      })
    })
  }

  /** A fleet that comes back sends its first words all at once, and answering those in one turn would stop all else. */
  async #turnOf(socket: Socket): Promise<void> {
    if (socket.readableLength === 0)
      await new Promise((resolve) => socket.once('readable', resolve).once('close', resolve))
    if (socket.readableLength === 0) return void socket.destroy()
    const restartDeadline = this.#sockets.excuse(socket)
    await new Promise<void>((resolve) => this.#handshakes.run(resolve))
    restartDeadline()
  }

  /** The request for a client certificate names the built-in CA, or a browser would offer its user all that it has. */
  #contextFor(scheme: Scheme): SecureContextOptions {
    const { certificate } = this.#parts
    return scheme === 'https' ? { ...certificate.tlsOptions, ca: certificate.caPem } : certificate.tlsOptions
  }

  #secure<Secure extends TlsServer>(server: Secure, scheme: Scheme): Secure {
    const { certificate, runtime, broker } = this.#parts
    certificate.renewed.listen(() => server.setSecureContext(this.#contextFor(scheme)))
    explainTlsFailures(server, scheme, certificate, runtime.drops, broker.inspection.refusedLogins)
    return server
  }

  #serveHttp(server: HttpServer): HttpServer {
    server.on('request', (request, response) => {
      this.#parts.proxies.readForwardedFor(request)
      response.once('close', this.#sockets.use(request.socket))
      if (request.url?.startsWith(`${SOCKET_IO_PATH}/`)) this.#parts.socketIo.handleRequest(request, response)
      else this.#parts.api.routing(request, response)
    })
    return server.on('upgrade', (request: IncomingMessage, socket: Socket, head: Buffer) => {
      this.#parts.proxies.readForwardedFor(request)
      const path = request.url?.replace(/\/?(\?.*)?$/, '') ?? ''
      const upgrade = this.#upgrades.get(!this.#upgrades.has(path) && offersMqtt(request) ? MQTT_PATH : path)
      socket.on('error', () => socket.destroy())
      if (!upgrade) {
        socket.end(NO_SUCH_UPGRADE, () => socket.destroy())
        return
      }
      this.#sockets.greeted(socket)
      upgrade(request, socket, head)
    })
  }
}

function listenFailure(error: unknown, scheme: Scheme, host: string, port: number): SetupError {
  const change = `set ${variableOf(`${scheme}Port`)} to another port or to off`
  const code = systemCodeOf(error)
  if (code === 'EADDRINUSE')
    return new SetupError(`Port ${port} (${scheme}) is in use. Stop what uses it, or ${change}`)
  if (code === 'EACCES')
    return new SetupError(`This user may not listen on port ${port} (${scheme}). Allow it, or ${change}`)
  return new SetupError(
    `Cannot listen on ${host} (${messageOf(error)}). Set SIGNALBOX_HOST to an address of this machine`,
  )
}
