import type { IncomingMessage } from 'node:http'
import type { Duplex } from 'node:stream'
import { type WebSocket, WebSocketServer } from 'ws'
import { clientAddress } from '../../common/addresses.js'
import type { Runtime } from '../../runtime/runtime.js'
import type { Broker } from '../broker.js'
import { streamOf } from './websocket-stream.js'

const SUBPROTOCOLS = ['mqtt', 'mqttv3.1']
/** A WebSocket message may hold other packets beside the largest one allowed. */
const SLACK_BYTES = 64 * 1024

export type UpgradeHandler = (request: IncomingMessage, socket: Duplex, head: Buffer) => void

export function offersMqtt(request: IncomingMessage): boolean {
  const offered = request.headers['sec-websocket-protocol']?.split(',') ?? []
  return offered.some((protocol) => SUBPROTOCOLS.includes(protocol.trim()))
}

/** Makes the handler of HTTP upgrades to MQTT over WebSocket. */
export function mqttOverWebSocket(broker: Broker, { limits, drops }: Runtime): UpgradeHandler {
  const server = new WebSocketServer({
    noServer: true,
    clientTracking: false,
    maxPayload: limits.maxPacketBytes + SLACK_BYTES,
    // Pongs would queue without limit for a client that pings and never reads.
    autoPong: false,
    handleProtocols: (offered) => SUBPROTOCOLS.find((protocol) => offered.has(protocol)) ?? false,
  })

  return (request, socket, head) => {
    server.handleUpgrade(request, socket, head, (webSocket) => {
      const address = clientAddress(request)
      const refuse = (reason: string, cause: string): void => {
        drops.record(reason, { address }, `Closed an MQTT connection: ${cause}`)
        webSocket.terminate()
      }
      // A message is buffered whole before the broker sees it, so the limit before login is kept here.
      let received = 0
      const countBeforeLogin = (chunk: Buffer): void => {
        received += chunk.length
        if (received <= limits.maxLoginPacketBytes + SLACK_BYTES) return
        refuse('packet_too_large', 'it sent too much before its login (SIGNALBOX_MAX_LOGIN_PACKET_BYTES)')
      }
      socket.on('data', countBeforeLogin)
      answerPings(webSocket)
      // Ahead of the stream's own listener, which would pass the frame on [MQTT-6.0.0-1].
      webSocket.on('message', (_data, isBinary) => {
        if (isBinary) return
        refuse('protocol_error', 'it sent a WebSocket text frame')
        // Even when destroyed, it takes in this frame and those that came with it.
        stream.push = () => false
        stream.destroy()
      })
      webSocket.on('error', (error: NodeJS.ErrnoException) => {
        if (error.code !== 'WS_ERR_UNSUPPORTED_MESSAGE_LENGTH') return
        refuse('packet_too_large', 'its WebSocket message is over SIGNALBOX_MAX_PACKET_BYTES')
      })
      const stream = streamOf(webSocket)
      broker.accept(stream, {
        socket: request.socket,
        address,
        request,
        urlToken: new URLSearchParams(request.url?.split('?')[1]).get('token') ?? undefined,
        onLogin: () => socket.off('data', countBeforeLogin),
      })
    })
  }
}

/** One pong waits in the output at a time. Of the pings that come meanwhile the last is answered (RFC 6455, 5.5.3). */
function answerPings(webSocket: WebSocket): void {
  let isAnswering = false
  let unanswered: Buffer | undefined
  const answer = (): void => {
    const data = unanswered
    unanswered = undefined
    isAnswering = data !== undefined
    if (data) webSocket.pong(data, false, answer)
  }
  webSocket.on('ping', (data) => {
    // A copy, since the data is a view of a whole chunk from the socket.
    unanswered = Buffer.from(data)
    if (!isAnswering) answer()
  })
}
