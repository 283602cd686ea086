export const CONNECT = 1
export const PUBLISH = 3
export const PUBACK = 4
export const PUBREC = 5
export const PUBREL = 6
export const PUBCOMP = 7
export const SUBSCRIBE = 8
export const UNSUBSCRIBE = 10
export const PINGREQ = 12
export const DISCONNECT = 14

export const RETAIN_FLAG = 0b0001
export const DUP_FLAG = 0b1000
export const SUBSCRIPTION_REFUSED = 0x80
export const MAX_PACKET_ID = 65_535

/** The client broke the protocol or a limit, and is disconnected. */
export class ProtocolError extends Error {
  /** What it is counted as. */
  readonly reason: string
  /** A last packet that tells the client why. */
  readonly farewell: Buffer | undefined

  constructor(message: string, reason = 'protocol_error', farewell?: Buffer) {
    super(message)
    this.reason = reason
    this.farewell = farewell
  }
}

/** The first byte of any packet but PUBLISH, whose flags are fixed [MQTT-2.2.2-1]. */
export function headerOf(type: number): number {
  return (type << 4) | (type === PUBREL || type === SUBSCRIBE || type === UNSUBSCRIBE ? 0b0010 : 0)
}
