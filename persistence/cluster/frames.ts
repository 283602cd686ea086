import { deserialize, serialize } from 'node:v8'

/* A parcel is a row of frames, each with its length and its type in front. */

/** Raise this with any change that a running node of the release before would misread in what nodes tell each other. */
export const PROTOCOL = 2
const HEAD_BYTES = 5
const [NEWS, MESSAGE] = [0, 1]

export type Item = [kind: string, news: unknown]
export type Frame = { items: Item[]; message?: undefined } | { message: Buffer; items?: undefined }

function frameOf(type: number, parts: Buffer[]): Buffer {
  const frame = Buffer.concat([Buffer.allocUnsafe(HEAD_BYTES), ...parts])
  frame.writeUInt32BE(frame.length)
  frame[HEAD_BYTES - 1] = type
  return frame
}

export function newsFrame(items: Item[]): Buffer {
  return frameOf(NEWS, [serialize(items)])
}

export function messageFrame(parts: Buffer[]): Buffer {
  return frameOf(MESSAGE, parts)
}

export function* framesOf(parcel: Buffer): Generator<Frame> {
  for (let start = 0; start < parcel.length; start += parcel.readUInt32BE(start)) {
    const body = parcel.subarray(start + HEAD_BYTES, start + parcel.readUInt32BE(start))
    yield parcel[start + HEAD_BYTES - 1] === MESSAGE ? { message: body } : { items: deserialize(body) }
  }
}
