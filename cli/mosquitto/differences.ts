import { SETTINGS, variableOf } from '../../server/settings/schema.js'
import type { Config } from './config.js'
import { type Listener, portSettingOf } from './listeners.js'
import type { Logins } from './logins.js'
import { type GivenSettings, PORT_SETTINGS } from './settings.js'

interface Findings {
  config: Config
  listeners: Listener[]
  logins: Logins
  settings: GivenSettings
}

function servesIpv6({ section, host, port }: Listener): boolean {
  if (port === '0' || section.peek('socket_domain')?.value.startsWith('ipv4')) return false
  return host === undefined || host.includes(':') || host.toLowerCase() === 'localhost'
}

function aboutPorts({ listeners, settings }: Findings): string[] {
  const had = new Set(listeners.map(portSettingOf))
  const added = PORT_SETTINGS.filter((name) => !had.has(name) && settings[name] !== 'off').map(
    (name) => `${settings[name] ?? SETTINGS[name].default} (${variableOf(name)})`,
  )
  const lines = PORT_SETTINGS.filter((name) => name.startsWith('http') && had.has(name)).map(
    (name) => `The WebSocket port ${settings[name]} also serves the admin API and the console. Check who can reach it`,
  )
  if (added.length > 0) lines.push(`These ports open as well, unless you set them to off: ${added.join(', ')}`)
  if (!settings.host?.includes(':') && listeners.some(servesIpv6)) {
    const remedy = settings.host ? 'SIGNALBOX_HOST is one IPv4 address' : 'Set SIGNALBOX_HOST=:: to serve both'
    lines.push(`Mosquitto listened on IPv6 too, and Signalbox will on IPv4 alone. ${remedy}`)
  }
  return lines
}

/** What will be different although no line of the files says so, since the two have other defaults. */
export function differencesOf(findings: Findings): string[] {
  const { config, logins, settings } = findings
  const { sessionExpiryDays, maxPacketBytes, maxQueuedBytes } = SETTINGS
  return [
    ...aboutPorts(findings),
    logins.lacksAcl &&
      'With no acl_file, every client could read $SYS. Here a role needs "$SYS/#" among the filters that it may subscribe to',
    !settings.sessionExpiryDays &&
      `Sessions were kept for ever, and now expire after ${sessionExpiryDays.default} days away (SIGNALBOX_SESSION_EXPIRY_DAYS)`,
    !settings.maxPacketBytes &&
      `A packet may have ${maxPacketBytes.default} (SIGNALBOX_MAX_PACKET_BYTES). Mosquitto 2.0 took 256 MiB, and 2.1 takes 2 MB`,
    settings.maxQueuedMessages &&
      !settings.maxQueuedBytes &&
      `A session's queue also ends at ${maxQueuedBytes.default} (SIGNALBOX_MAX_QUEUED_BYTES)`,
    `A client is sent up to 1000 messages before it acknowledges one, unless it asks for fewer in MQTT 5. Mosquitto went by max_inflight_messages${config.general.peek('max_inflight_messages') ? ', which here limits only what a client sends' : ', or 20'}`,
    Number(settings.maxKeepaliveSeconds) > 0 &&
      'The longest keep-alive holds for MQTT 5 alone. No older client is refused for it',
  ].filter((line) => typeof line === 'string')
}
