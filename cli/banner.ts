import { VERSION } from '../common/version.js'
import type { RunningServer } from '../server/server.js'
import { adminTokenFile } from '../server/server-file.js'
import type { Settings } from '../server/settings/schema.js'

/** How this program was called, so that what it suggests can be pasted. */
export function programName(): string {
  return process.env.npm_lifecycle_event ? 'npx signalbox' : 'signalbox'
}

/** What the operator reads at each start. */
export function banner({ urls, adminToken, tlsNames }: RunningServer, settings: Settings): string {
  const web = (settings.requireTls ? urls.https : undefined) ?? urls.http ?? urls.https
  const file = adminTokenFile(settings.dataDir)
  const rows = [
    ...Object.entries(urls).map(([scheme, url]) => [
      scheme,
      scheme.startsWith('http') ? `${url}  (MQTT over WebSocket at /mqtt)` : url,
    ]),
    ['store', settings.redisUrl ? 'Redis' : `embedded, in ${settings.dataDir}`],
    ['certificate', `for ${tlsNames.join(', ')}`],
    ...(settings.tlsCert ? [] : [['', 'If devices dial another name or address, add it to SIGNALBOX_TLS_NAMES']]),
    ...(settings.anonymousRole
      ? [['anonymous', `on: MQTT clients need no login for the role ${settings.anonymousRole}`]]
      : []),
    [
      'admin token',
      adminToken && !settings.adminToken ? `${adminToken}  (shown this once, and kept in ${file})` : `in ${file}`,
    ],
  ]
  const nextStep = web && [
    `Next, add a device: log in at ${web}/console/ with that token, or run`,
    `  ${programName()} device add my-pi`,
  ]
  const table = rows.map(([label = '', value]) => `  ${label.padEnd(12)} ${value}`)
  return ['', `Signalbox ${VERSION} is running`, '', ...table, '', ...(nextStep || []), ''].join('\n')
}
