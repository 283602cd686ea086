import type { FrameReader } from './frame-reader.js'
import type { FrameWriter } from './frame-writer.js'

/** Each reader and writer counts in two fields of its own, and they are added up only when somebody asks. */
export interface Traffic {
  packetsIn: number
  packetsOut: number
  bytesIn: number
  bytesOut: number
}

export function trafficOf(reader: FrameReader, writer: FrameWriter): Traffic {
  return { packetsIn: reader.packets, packetsOut: writer.packets, bytesIn: reader.received, bytesOut: writer.sent }
}

export function addTraffic(sum: Traffic, more: Traffic): void {
  sum.packetsIn += more.packetsIn
  sum.packetsOut += more.packetsOut
  sum.bytesIn += more.bytesIn
  sum.bytesOut += more.bytesOut
}
