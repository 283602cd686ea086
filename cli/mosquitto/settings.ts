import { SETTINGS, type SettingName, variableOf } from '../../server/settings/schema.js'
import { chainOf } from './chain.js'
import { type Config, isOn, type Option, type Section, wordsOf } from './config.js'
import type { MosquittoFiles } from './files.js'
import { commonHost, isEveryAddress, isSecure, type Listener, portSettingOf, reachable } from './listeners.js'

/** `unlimited` stands for Mosquitto's 0 or less, where that means no limit. */
const LIMITS: [option: string, setting: SettingName, unlimited?: string][] = [
  ['max_packet_size', 'maxPacketBytes', '256MiB'],
  ['max_queued_messages', 'maxQueuedMessages', '1000000000'],
  ['max_queued_bytes', 'maxQueuedBytes', SETTINGS.maxQueuedTotalBytes.default],
  ['global_max_connections', 'maxConnections', SETTINGS.maxConnections.default],
  ['max_inflight_messages', 'receiveMaximum', '65535'],
  ['max_keepalive', 'maxKeepaliveSeconds'],
  ['max_topic_alias', 'maxTopicAliases'],
  ['sys_interval', 'sysIntervalSeconds'],
]
const DAYS_IN: Record<string, number> = { s: 1 / 86_400, h: 1 / 24, d: 1, w: 7, m: 30, y: 365 }
export const PORT_SETTINGS = ['mqttPort', 'mqttsPort', 'httpPort', 'httpsPort'] as const

export type GivenSettings = Partial<Record<SettingName, string>>
type Give = (name: SettingName, value: string, at?: Option) => void

function giveListener(files: MosquittoFiles, listener: Listener, give: Give): void {
  const { section, at, port } = listener
  section.take('protocol')
  section.take('socket_domain')
  if (at && port === '0') files.remark(at, 'Signalbox has no Unix socket')
  else give(portSettingOf(listener), port, at)
  for (const option of section.takeAll('certfile', 'keyfile'))
    give(option.name === 'certfile' ? 'tlsCert' : 'tlsKey', files.findAbsolute(option.value), option)
  const certificates = section.take('require_certificate')
  if (certificates && isOn(certificates))
    files.remark(certificates, 'add each of its clients as a device, and register the certificate that it has')
}

function giveLimits(general: Section, give: Give): void {
  for (const [name, setting, unlimited] of LIMITS) {
    for (const option of general.takeAll(name).reverse()) {
      const [value = ''] = wordsOf(option)
      give(setting, unlimited && /^(0+|-\d+)$/.test(value) ? unlimited : value, option)
    }
  }
  const expiration = general.take('persistent_client_expiration')
  if (!expiration) return
  const [, count, unit = ''] = /^(\d+)([shdwmy])/.exec(expiration.value) ?? []
  const days = Math.ceil(Number(count) * (DAYS_IN[unit] ?? Number.NaN))
  give('sessionExpiryDays', String(days), expiration)
}

/** A listener may have the port that another kind has by default, and the server would then not start. */
function moveDefaultPorts(settings: GivenSettings): void {
  for (const name of PORT_SETTINGS) {
    const isTaken = (port: number): boolean => PORT_SETTINGS.some((each) => settings[each] === String(port))
    let port = Number(SETTINGS[name].default)
    if (settings[name] || !isTaken(port)) continue
    while (isTaken(port)) port++
    settings[name] = name.startsWith('mqtt') ? 'off' : String(port)
  }
}

/** The settings that give Signalbox the same ports, certificate and limits. The server takes each of them. */
export function settingsFor(files: MosquittoFiles, { general }: Config, all: Listener[]): GivenSettings {
  const settings: GivenSettings = {}
  const give: Give = (name, value, at) => {
    const { kind } = SETTINGS[name]
    const remark = (reason: string): void => at && files.remark(at, reason)
    if (kind.read(value) === undefined) return remark(`${variableOf(name)} must be ${kind.expected}, so it is not set`)
    settings[name] ??= value
    if (settings[name] !== value) remark(`there is only one ${variableOf(name)}, and another line has it`)
  }
  const open = reachable(all)
  for (const listener of [...open, ...all.filter((each) => !open.includes(each))]) {
    giveListener(files, listener, give)
    const certfile = listener.section.peek('certfile')
    const chain =
      certfile && files.findAbsolute(certfile.value) === settings.tlsCert && chainOf(files, listener.section)
    if (chain) give('tlsChain', chain.file, chain.at)
  }
  moveDefaultPorts(settings)
  const shared = commonHost(open)
  if (shared) give('host', shared)
  for (const listener of all) {
    const { at, host, port } = listener
    if (at && port !== '0' && !isEveryAddress(host) && !(shared && open.includes(listener)))
      files.remark(at, `the port is not kept to ${host}: all ports share one SIGNALBOX_HOST`)
  }
  if (open.every(isSecure)) give('requireTls', 'true')
  giveLimits(general, give)
  return settings
}
