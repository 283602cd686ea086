import { keyPart } from '../persistence/keys.js'
import type { Audience } from '../runtime/nodes.js'

/*
 * An entry of the feed is a row of frames. Each has the position of its commit (8 bytes, added by Redis), its length (4),
 * the length of its kind (1), its kind, and its body. A frame with no kind is an MQTT message.
 */

const POSITION_BYTES = 8
const HEAD_BYTES = 5
export const EVERY_NODE = '*'

export interface Frame {
  position: number
  kind: string
  body: Buffer
}

export function frameOf(kind: string, parts: Buffer[]): Buffer {
  const frame = Buffer.concat([Buffer.from(`     ${kind}`, 'latin1'), ...parts])
  frame.writeUInt32BE(frame.length)
  frame[HEAD_BYTES - 1] = kind.length
  return frame
}

export function* framesOf(entry: Buffer): Generator<Frame> {
  for (let start = POSITION_BYTES; start < entry.length; start += entry.readUInt32BE(start) + POSITION_BYTES) {
    const kindEnd = start + HEAD_BYTES + entry.readUInt8(start + HEAD_BYTES - 1)
    yield {
      position: entry.readDoubleBE(start - POSITION_BYTES),
      kind: entry.toString('latin1', start + HEAD_BYTES, kindEnd),
      body: entry.subarray(kindEnd, start + entry.readUInt32BE(start)),
    }
  }
}

/** An audience as the write script reads it. */
export function addressOf({ device, node }: Audience = {}): string {
  return device === undefined && node === undefined ? EVERY_NODE : `${keyPart(device ?? '')}@${node ?? ''}`
}
