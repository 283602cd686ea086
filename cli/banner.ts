import { networkInterfaces } from 'node:os'
import { VERSION } from '../common/version.js'
import { adminTokenFile } from './admin-token.js'
import { hostFor, SCHEMES, type Scheme } from './listeners/listeners.js'
import type { RunningServer } from './server.js'
import type { Settings } from './settings/schema.js'

export function isEveryAddress(host: string): boolean {
  return host === '0.0.0.0' || host === '::'
}

export function urlOf(scheme: string, host: string, port: number | undefined): string {
  return `${scheme}://${host.includes(':') ? `[${host}]` : host}:${port}`
}

/** The name by which other machines most likely reach a listener. */
function reachableHost(scheme: Scheme, settings: Settings): string {
  const host = hostFor(scheme, settings)
  if (!isEveryAddress(host)) return host
  const lan = Object.values(networkInterfaces())
    .flat()
    .find((each) => each?.family === 'IPv4' && !each.internal)
  return settings.tlsNames?.find((name) => !name.startsWith('*')) ?? lan?.address ?? 'localhost'
}

/** What the operator reads at each start. */
export function banner(server: RunningServer, settings: Settings): string {
  const url = (scheme: Scheme): string => urlOf(scheme, reachableHost(scheme, settings), server.ports[scheme])
  const open = SCHEMES.filter((scheme) => server.ports[scheme] !== undefined)
  const web = open.find((scheme) => scheme.startsWith('http'))
  const isNewToken = server.adminToken && !settings.adminToken
  const file = adminTokenFile(settings.dataDir)
  const rows = [
    ...open.map((scheme) => [
      scheme,
      url(scheme) + (scheme.startsWith('http') ? '  (MQTT over WebSocket at /mqtt)' : ''),
    ]),
    ['store', settings.redisUrl ? 'Redis' : `embedded, in ${settings.dataDir}`],
    ['certificate', `for ${server.tlsNames.join(', ')}`],
    ...(settings.tlsCert ? [] : [['', 'If devices dial another name or address, add it to SIGNALBOX_TLS_NAMES']]),
    ['admin token', isNewToken ? `${server.adminToken}  (shown this once, and kept in ${file})` : `in ${file}`],
  ]
  const nextStep = web && [
    'Next, add a device:',
    `  curl ${url(web)}/devices -H "Authorization: Bearer <admin token>" -d '{"id": "my-pi"}'`,
    `or try the API at ${url(web)}/docs`,
  ]
  const table = rows.map(([label = '', value]) => `  ${label.padEnd(12)} ${value}`)
  return ['', `Signalbox ${VERSION} is running`, '', ...table, '', ...(nextStep ?? []), ''].join('\n')
}
