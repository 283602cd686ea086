import type { Duplex } from 'node:stream'
import websocketStream from 'websocket-stream'
import type { WebSocket } from 'ws'

/** websocket-stream's duplex, with what the broker's limits need of a socket and it leaves out. */
export function streamOf(webSocket: WebSocket): Duplex {
  // Its types name ws's CommonJS declaration of the same class.
  const stream = websocketStream(webSocket as Parameters<typeof websocketStream>[0])
  // It would take in all that a client sends, however long the broker has stopped reading.
  const passOnPause = (): void => (stream.isPaused() ? webSocket.pause() : webSocket.resume())
  stream.on('pause', passOnPause).on('resume', passOnPause)
  // It would drop what is still unread when the client hangs up. Each read emits "data".
  stream.on('ws-close', () => {
    while (stream.read() !== null);
  })
  // It would keep a slow reader's output for 30 s more, waiting for the closing handshake.
  stream.on('close', () => webSocket.terminate())
  // It may report an error after it has been destroyed, when nobody else listens.
  stream.on('error', () => {})
  // Its streams are those of Node 8, which count unsent bytes but do not show the count.
  const { _writableState: output } = stream as unknown as { _writableState: { length: number } }
  return Object.defineProperty(stream, 'writableLength', { get: () => output.length })
}
