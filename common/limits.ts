/** The limits that the settings give. docs/settings.md explains each. */
export interface Limits {
  maxPacketBytes: number
  maxLoginPacketBytes: number
  maxRequestBytes: number
  maxShadowBytes: number
  maxShadowDepth: number
  maxShadows: number
  maxJsonDepth: number
  maxQueuedMessages: number
  maxQueuedBytes: number
  maxQueuedTotalBytes: number
  maxUnsentBytes: number
  maxConnections: number
  maxPendingLogins: number
  maxSessions: number
  maxDeviceSessions: number
  maxRetainedMessages: number
  maxRetainedBytes: number
  maxSubscriptions: number
  maxKeepaliveSeconds: number
  receiveMaximum: number
  maxTopicAliases: number
  commandRate: number
  maxOpenCommands: number
  maxBatchDevices: number
  maxDiscovered: number
  sessionExpiryDays: number
  retentionDays: number
  telemetryDays: number
  summaryDays: number
  loginTimeoutSeconds: number
  loginAttempts: number
  claimRate: number
}
