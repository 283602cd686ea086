/** MQTT 5's reason codes (section 2.4). The broker uses them for every version, and maps them down at the edge. */
export const Reason = {
  success: 0x00,
  noSubscriptionExisted: 0x11,
  unspecifiedError: 0x80,
  malformedPacket: 0x81,
  protocolError: 0x82,
  unsupportedProtocolVersion: 0x84,
  clientIdentifierNotValid: 0x85,
  badUserNameOrPassword: 0x86,
  notAuthorized: 0x87,
  serverUnavailable: 0x88,
  serverBusy: 0x89,
  serverShuttingDown: 0x8b,
  badAuthenticationMethod: 0x8c,
  keepAliveTimeout: 0x8d,
  sessionTakenOver: 0x8e,
  topicFilterInvalid: 0x8f,
  topicNameInvalid: 0x90,
  packetIdentifierNotFound: 0x92,
  receiveMaximumExceeded: 0x93,
  topicAliasInvalid: 0x94,
  packetTooLarge: 0x95,
  quotaExceeded: 0x97,
  administrativeAction: 0x98,
  maximumConnectTime: 0xa0,
} as const

/** A reason code, with the words that go with it as the Reason String. */
export interface Verdict {
  code: number
  text?: string | undefined
}

export function isFailure(code: number): boolean {
  return code >= Reason.unspecifiedError
}

const RETURN_CODES = new Map<number, number>([
  [Reason.success, 0],
  [Reason.unsupportedProtocolVersion, 1],
  [Reason.clientIdentifierNotValid, 2],
  [Reason.serverUnavailable, 3],
  [Reason.quotaExceeded, 3],
  [Reason.badUserNameOrPassword, 4],
  [Reason.notAuthorized, 5],
])

/** The CONNACK return code of MQTT 3.1.1, where it has one. */
export function returnCodeOf(reasonCode: number): number | undefined {
  return RETURN_CODES.get(reasonCode)
}

export function reasonCodeOf(returnCode: unknown): number | undefined {
  return [...RETURN_CODES].find(([, each]) => each === returnCode)?.[0]
}
