import { type Config, isOn, type Option, type Section, wordsOf } from './config.js'
import type { MosquittoFiles } from './files.js'

export interface Listener {
  section: Section
  /** The line that opens it. */
  at: Option | undefined
  port: string
  host: string | undefined
  /** Only this machine can reach it. */
  isLocal: boolean
}

const LOOPBACK = /^(localhost|127\.[\d.]+|::1)$/i

/** The MQTT listeners. With no line for any, it is the one that Mosquitto then opens on this machine. */
export function listenersOf({ listeners, defaultListener }: Config): Listener[] {
  if (listeners.length === 0)
    return [{ section: defaultListener, at: undefined, port: '1883', host: '127.0.0.1', isLocal: true }]
  return listeners
    .filter((section) => !section.peek('protocol')?.value.startsWith('http_api'))
    .map((section) => {
      const bound = section.take('bind_address')
      const at = section.take('listener', 'port')
      const [port = '1883', host = bound && wordsOf(bound)[0]] = at ? wordsOf(at) : []
      const isLocal = port === '0' || LOOPBACK.test(host ?? '') || section.peek('bind_interface')?.value === 'lo'
      return { section, at: at ?? bound, port, host, isLocal }
    })
}

/** Signalbox has one set of logins for all ports, so what held only for this machine must not hold for the network. */
export function reachable(listeners: Listener[]): Listener[] {
  return listeners.some(({ isLocal }) => !isLocal) ? listeners.filter(({ isLocal }) => !isLocal) : listeners
}

const LIMITS: [option: string, setting: string][] = [
  ['max_packet_size', 'MAX_PACKET_BYTES'],
  ['max_queued_messages', 'MAX_QUEUED_MESSAGES'],
  ['max_queued_bytes', 'MAX_QUEUED_BYTES'],
  ['global_max_connections', 'MAX_CONNECTIONS'],
]
const DAYS_IN: Record<string, number> = { h: 1 / 24, d: 1, w: 7, m: 30, y: 365 }

/** The settings that give Signalbox the same ports, certificate and limits. */
export function settingsFor(files: MosquittoFiles, { general }: Config, all: Listener[]): Record<string, string> {
  const settings: Record<string, string> = {}
  const give = (name: string, value: string, at: Option | undefined): void => {
    const variable = `SIGNALBOX_${name}`
    settings[variable] ??= value
    if (at && settings[variable] !== value) files.remark(at, `there is only one ${variable}, and another line has it`)
  }
  const open = reachable(all)
  for (const listener of [...open, ...all.filter((each) => !open.includes(each))]) {
    const { section, at, port } = listener
    const isWeb = section.take('protocol')?.value.startsWith('websockets')
    const isSecure = section.peek('certfile', 'psk_hint') !== undefined
    if (at && port === '0') files.remark(at, 'Signalbox has no Unix socket')
    else give(`${isWeb ? 'HTTP' : 'MQTT'}${isSecure ? 'S' : ''}_PORT`, port, at)
    for (const option of section.takeAll('certfile', 'keyfile'))
      give(option.name === 'certfile' ? 'TLS_CERT' : 'TLS_KEY', files.findAbsolute(option.value), option)
    const certificates = section.take('require_certificate')
    if (certificates && isOn(certificates))
      files.remark(certificates, 'add each of its clients as a device, and register the certificate that it has')
  }
  const hosts = new Set(open.map(({ host, isLocal }) => (isLocal ? '127.0.0.1' : host)))
  const [host] = hosts
  if (host && hosts.size === 1) give('HOST', host, undefined)
  for (const { at, host, port } of all) {
    if (
      at &&
      host &&
      port !== '0' &&
      !['0.0.0.0', '::'].includes(host) &&
      !(hosts.size === 1 && open.some((each) => each.at === at))
    )
      files.remark(at, `the port is not kept to ${host}: all ports share one SIGNALBOX_HOST`)
  }
  if (!open.some(({ section }) => !section.peek('certfile', 'psk_hint'))) give('REQUIRE_TLS', 'true', undefined)

  for (const [name, setting] of LIMITS) {
    const option = general.peek(name)
    const [value = ''] = option ? wordsOf(option) : []
    if (/^[1-9]\d*$/.test(value)) give(setting, value, general.take(name))
  }
  const [, seconds] = /^(\d+)\b/.exec(general.peek('sys_interval')?.value ?? '') ?? []
  if (seconds) give('SYS_INTERVAL_SECONDS', seconds, general.take('sys_interval'))
  const [, count, unit = ''] =
    /^([1-9]\d*)([hdwmy])/.exec(general.peek('persistent_client_expiration')?.value ?? '') ?? []
  const days = Math.ceil(Number(count) * (DAYS_IN[unit] ?? 0))
  if (days > 0) give('SESSION_EXPIRY_DAYS', String(days), general.take('persistent_client_expiration'))
  return settings
}
