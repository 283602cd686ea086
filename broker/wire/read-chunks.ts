import { Socket } from 'node:net'
import type { Duplex } from 'node:stream'

/*
 * A stream allocates native memory for each read, which is a tenth of what a small message costs. The option `onread`
 * avoids that, but Node does not offer it for accepted sockets, so this sets what the option sets. Those fields are not
 * public: on a Node without them, the stream goes on reading.
 */

interface Internals {
  _handle?: { useUserBuffer?(buffer: Buffer): void } | null
  [field: symbol]: unknown
}

const READ_BUFFER = Buffer.allocUnsafeSlow(64 * 1024)
const FIELDS = Object.getOwnPropertySymbols(new Socket())
const [BUFFER, CALLBACK] = ['kBuffer', 'kBufferCb'].map((name) => FIELDS.find((field) => field.description === name))

/** Like a listener for `data`. A chunk may share its memory with others, and some may still come after a pause. */
export function readChunks(socket: Duplex, receive: (chunk: Buffer) => void): void {
  socket.on('data', (chunk: Buffer) => {
    receive(chunk)
    // Nothing may overtake what the stream still holds, or pass by another listener.
    if (socket instanceof Socket && socket.readableLength === 0 && socket.listenerCount('data') === 1)
      readDirectly(socket as unknown as Internals, receive)
  })
}

function readDirectly(socket: Internals, receive: (chunk: Buffer) => void): void {
  if (!BUFFER || !CALLBACK || socket[BUFFER] || !socket._handle?.useUserBuffer) return
  socket[BUFFER] = READ_BUFFER
  socket[CALLBACK] = (length: number): void => {
    const chunk = Buffer.allocUnsafe(length)
    READ_BUFFER.copy(chunk, 0, 0, length)
    receive(chunk)
  }
  socket._handle.useUserBuffer(READ_BUFFER)
}
