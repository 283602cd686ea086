import { join } from 'node:path'
import {
  addressRanges,
  bytes,
  count,
  cronOrOff,
  flag,
  host,
  hostList,
  type Kind,
  matching,
  moduleList,
  oneOf,
  path,
  place,
  port,
  redisUrl,
  webAddress,
  zone,
} from './kinds.js'

export interface Setting<Value = unknown> {
  kind: Kind<Value>
  /** As a user would write it. */
  default?: string
  about: string
  /** Never repeated in an error. */
  secret?: boolean
}

/** Every setting. Flags, environment variables, `.env`, `--help` and docs/settings.md all come from here. */
export const SETTINGS = {
  dataDir: { kind: path, default: './data', about: 'Holds the embedded store and the file admin-token' },
  redisUrl: { kind: redisUrl, secret: true, about: 'Keeps all state in this Redis instead of the embedded store' },
  redisReplicas: {
    kind: count(0, 16),
    default: '0',
    about: "How many of Redis's replicas must have a write before it is acknowledged",
  },
  lazySyncSeconds: {
    kind: count(0, 3600),
    about:
      'How long what nobody got an acknowledgment for, such as telemetry at QoS 0, may wait for the disk; 0 is at once. For the embedded store alone. Unset, 30',
  },
  cluster: { kind: flag, default: 'false', about: 'Several nodes share the one Redis' },
  host: { kind: host, default: '0.0.0.0', about: 'The address to listen on' },
  mqttPort: { kind: port, default: '1883', about: 'Plain MQTT' },
  mqttsPort: { kind: port, default: '8883', about: 'MQTT over TLS' },
  httpPort: { kind: port, default: '8080', about: 'The API, the console and MQTT over WebSocket' },
  httpsPort: {
    kind: port,
    default: '8443',
    about: 'The same over TLS, and MQTT for a client that asks for it by ALPN',
  },
  requireTls: { kind: flag, default: 'false', about: 'Binds the two plain listeners to loopback only' },
  adminToken: {
    kind: matching(
      /^[!-~]{8,512}$/,
      'token',
      "at least 8 ASCII characters with no spaces (under Compose, put one with a $ in 'single quotes')",
    ),
    secret: true,
    about: 'The token of the user admin. Unset, the first start makes one',
  },
  anonymousRole: {
    kind: matching(/^(?!admin$)[a-z0-9][\w.-]{0,63}$/i, 'role', 'the name of a role other than admin'),
    about: "Lets MQTT clients in without a login, with this role's topics and nothing else",
  },
  workspace: {
    kind: matching(
      /^(?!(d|dt|cmd)$)[\w.:-]{1,128}$/,
      'name',
      'letters, digits and _.:- (and not d, dt or cmd), such as ws_abc',
    ),
    default: 'default',
    about: 'The first level of deiot topics',
  },
  tlsNames: {
    kind: hostList,
    about: "Names and addresses for the server certificate, beside the host's own. Unset, the last ones given",
  },
  tlsCert: { kind: path, about: "Your own certificate chain (PEM), instead of the built-in CA's" },
  tlsKey: { kind: path, about: 'The key of that certificate (PEM)' },
  tlsChain: { kind: path, about: "A file with its intermediates (PEM), if they are not in the certificate's own" },
  trustedProxies: {
    kind: addressRanges,
    about: "Addresses and CIDR ranges of proxies whose X-Forwarded-For or PROXY header gives the client's address",
  },
  timezone: { kind: zone, about: "For times and schedules that name no zone. Unset, the host's" },
  location: { kind: place, about: 'Latitude and longitude for schedules and guards by the sun, such as 52.52,13.40' },
  consoleUrl: { kind: webAddress, about: 'Where people open the console, for the links in alerts' },
  commandRate: { kind: count(0), default: '1000', about: 'Command requests a second for each user; 0 is no limit' },
  sysIntervalSeconds: {
    kind: count(0, 86_400),
    default: '10',
    about: 'How often the statistics under $SYS/broker/ are published; 0 is never',
  },
  backupSchedule: {
    kind: cronOrOff,
    default: '0 3 * * *',
    about: 'When the server backs itself up: a cron line in its time zone, or off',
  },
  backupDir: { kind: path, about: 'The folder for those backups. Unset, backups in the data folder' },
  backupKeep: { kind: count(), default: '7', about: 'How many of those backups are kept' },
  plugins: { kind: moduleList, about: 'Plugins to load: module paths or package names, with commas between them' },
  logLevel: {
    kind: oneOf('trace', 'debug', 'info', 'warn', 'error', 'fatal', 'silent'),
    default: 'info',
    about: 'Logs are JSON lines, or readable text on a terminal',
  },

  maxPacketBytes: { kind: bytes, default: '8MiB', about: 'The largest MQTT packet' },
  maxLoginPacketBytes: { kind: bytes, default: '64KiB', about: 'The largest MQTT packet before login' },
  maxRequestBytes: { kind: bytes, default: '1MiB', about: 'The largest HTTP body or request to the router' },
  maxShadowBytes: { kind: bytes, default: '64KiB', about: 'The largest state of one shadow' },
  maxShadowDepth: { kind: count(1, 100), default: '8', about: "Levels of nesting in a shadow's state" },
  maxShadows: { kind: count(), default: '1000', about: 'Shadows of one thing, the classic one included' },
  maxJsonDepth: { kind: count(4, 500), default: '32', about: 'Levels of nesting in other JSON' },
  maxQueuedMessages: { kind: count(), default: '100000', about: "Messages in one MQTT session's queue" },
  maxQueuedBytes: { kind: bytes, default: '64MiB', about: "Bytes in one MQTT session's queue" },
  maxQueuedTotalBytes: { kind: bytes, default: '8GiB', about: "Bytes in all MQTT sessions' queues together" },
  maxConnections: {
    kind: count(),
    default: '100000',
    about: 'MQTT connections to this node. It is lowered to fit the open-file limit',
  },
  maxPendingLogins: { kind: count(), default: '10000', about: 'Sockets on this node that have not logged in' },
  maxSessions: { kind: count(), default: '1000000', about: 'Persistent MQTT sessions' },
  maxDeviceSessions: {
    kind: count(),
    default: '1000',
    about: 'Persistent MQTT sessions of one device or guest, and of all anonymous clients together',
  },
  maxRetainedMessages: { kind: count(), default: '1000000', about: 'Retained messages. One device may have a tenth' },
  maxRetainedBytes: { kind: bytes, default: '4GiB', about: 'Bytes in retained messages. One device may have a tenth' },
  maxUnsentBytes: { kind: bytes, default: '16MiB', about: 'What may wait for one connection before it is closed' },
  nodeTimeoutSeconds: {
    kind: count(2, 600),
    default: '6',
    about: 'How long a node of a cluster may be silent before the others give it up',
  },
  maxNodeBacklogBytes: {
    kind: bytes,
    default: '512MiB',
    about: 'What may wait in Redis for one node of a cluster before it misses messages',
  },
  maxSubscriptions: {
    kind: count(),
    default: '10000',
    about: 'Topic filters in one MQTT session. One counts again for each 256 characters or 16 levels',
  },
  maxKeepaliveSeconds: {
    kind: count(0, 65_535),
    default: '0',
    about: 'The longest keep-alive of an MQTT 5 client. 0 is no limit',
  },
  receiveMaximum: {
    kind: count(1, 65_535),
    default: '1000',
    about: 'Unacknowledged messages that an MQTT 5 client may send',
  },
  maxTopicAliases: { kind: count(0, 65_535), default: '100', about: 'Topic aliases of an MQTT 5 connection, each way' },
  maxOpenCommands: { kind: count(), default: '1000', about: 'Commands for one device that have not ended' },
  maxBatchDevices: { kind: count(), default: '10000', about: 'Devices in one batch' },
  maxDiscovered: {
    kind: count(),
    default: '10000',
    about: 'Devices in the list of those that have announced themselves',
  },
  sessionExpiryDays: { kind: count(), default: '30', about: 'How long an unused MQTT session is kept' },
  retentionDays: {
    kind: count(),
    about:
      'How long commands, runs, webhook attempts, measurements and the audit log are kept. Unset, it stays as it last was, at first 30',
  },
  telemetryDays: {
    kind: count(0),
    about:
      'How long the minutes of telemetry history and offline spans are kept; 0 keeps no history, and removes what there is. Unset, it stays as it last was, at first 30',
  },
  summaryDays: {
    kind: count(0),
    about:
      'How long hourly summaries of telemetry are kept, which outlast its minutes. Unset, it stays as it last was, at first 1830',
  },
  loginTimeoutSeconds: {
    kind: count(1, 3600),
    default: '10',
    about: 'For a new connection to finish each handshake and log in',
  },
  loginAttempts: {
    kind: count(),
    default: '5',
    about: 'Failed logins for one address and name before further ones are slowed',
  },
  claimRate: {
    kind: count(),
    default: '600',
    about: "A claim certificate's connections to this node, and its logins, certificates and registrations a minute",
  },
} satisfies Record<string, Setting>

export type SettingName = keyof typeof SETTINGS

type ValueOf<Entry> =
  Entry extends Setting<infer Value> ? (Entry extends { default: string } ? Value : Value | undefined) : never

export type Settings = { [Name in SettingName]: ValueOf<(typeof SETTINGS)[Name]> }

export const SETTING_LIST = Object.entries(SETTINGS) as [SettingName, Setting][]

export function backupDirOf({ backupDir, dataDir }: { backupDir?: string | undefined; dataDir: string }): string {
  return backupDir ?? join(dataDir, 'backups')
}

export function variableOf(name: string): string {
  return `SIGNALBOX_${name.replace(/[A-Z]/g, '_$&').toUpperCase()}`
}

export function flagOf(name: string): string {
  return `--${name.replace(/[A-Z]/g, '-$&').toLowerCase()}`
}
