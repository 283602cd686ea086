import { Reason } from './reason-codes.js'

export const CONNECT = 1
export const CONNACK = 2
export const PUBLISH = 3
export const PUBACK = 4
export const PUBREC = 5
export const PUBREL = 6
export const PUBCOMP = 7
export const SUBSCRIBE = 8
export const SUBACK = 9
export const UNSUBSCRIBE = 10
export const UNSUBACK = 11
export const PINGREQ = 12
export const PINGRESP = 13
export const DISCONNECT = 14

export const RETAIN_FLAG = 0b0001
export const DUP_FLAG = 0b1000
export const MAX_PACKET_ID = 65_535
export const NO_BYTES: Buffer = Buffer.alloc(0)

/** 3 is MQTT 3.1, and 4 is 3.1.1. */
export type ProtocolVersion = 3 | 4 | 5

/** The client broke the protocol or a limit, and is disconnected. */
export class ProtocolError extends Error {
  /** The reason code that an MQTT 5 client is told. */
  readonly code: number
  /** What it is counted as. */
  readonly reason: string

  constructor(message: string, code: number = Reason.protocolError, reason = 'protocol_error') {
    super(message)
    this.code = code
    this.reason = reason
  }

  /** What an MQTT 5 client is told. */
  get told(): string {
    return this.message
  }
}

export function malformed(message: string): ProtocolError {
  return new ProtocolError(message, Reason.malformedPacket)
}

/** The first byte of any packet but PUBLISH, whose flags are fixed [MQTT-2.1.3-1]. */
export function headerOf(type: number): number {
  return (type << 4) | (type === PUBREL || type === SUBSCRIBE || type === UNSUBSCRIBE ? 0b0010 : 0)
}
