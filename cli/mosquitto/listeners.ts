import { type Config, type Option, type Section, wordsOf } from './config.js'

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
      // An interface wins over an address.
      const device = section.peek('bind_interface')?.value
      const isLocal = port === '0' || (device ? device === 'lo' : LOOPBACK.test(host ?? ''))
      return { section, at: at ?? bound, port, host, isLocal }
    })
}

/** Signalbox has one set of logins for all ports, so what held only for this machine must not hold for the network. */
export function reachable(listeners: Listener[]): Listener[] {
  return listeners.some(({ isLocal }) => !isLocal) ? listeners.filter(({ isLocal }) => !isLocal) : listeners
}

export function isSecure({ section }: Listener): boolean {
  return section.peek('certfile', 'psk_hint') !== undefined
}

export function portSettingOf(listener: Listener): `${'mqtt' | 'http'}${'s' | ''}Port` {
  const isWeb = listener.section.peek('protocol')?.value.startsWith('websockets')
  return `${isWeb ? 'http' : 'mqtt'}${isSecure(listener) ? 's' : ''}Port`
}

export function isEveryAddress(host: string | undefined): boolean {
  return host === undefined || host === '0.0.0.0' || host === '::'
}

function hostOf({ section, host, isLocal }: Listener): string | undefined {
  if (isLocal) return host === '::1' ? host : '127.0.0.1'
  return host ?? (section.peek('socket_domain')?.value.startsWith('ipv6') ? '::' : undefined)
}

/** The address that all of them listen on, if they name one. */
export function commonHost(listeners: Listener[]): string | undefined {
  const hosts = new Set(listeners.map(hostOf))
  if (hosts.size === 1) return [...hosts][0]
  return listeners.every(({ isLocal }) => isLocal) ? '127.0.0.1' : undefined
}

/** Whether more could reach Signalbox than could reach these listeners. */
export function wouldWiden(listeners: Listener[]): boolean {
  const isBound = ({ section, isLocal }: Listener): boolean => !isLocal && section.peek('bind_interface') !== undefined
  const hasOrigins = listeners.some(({ section }) => section.peek('websockets_origin'))
  const isAnywhere = listeners.some((each) => isEveryAddress(each.host) && !isBound(each))
  return hasOrigins || !(isAnywhere || (commonHost(listeners) && !listeners.some(isBound)))
}
