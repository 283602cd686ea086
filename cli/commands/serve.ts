import { setFlagsFromString } from 'node:v8'
import type { Command } from 'commander'
import type { Settings } from '../../server/settings/schema.js'
import { banner } from '../banner.js'
import { addSettingFlags, settingsFrom, unknownVariables } from '../flags.js'
import { stopSignal } from '../stop-signal.js'

export function addServe(program: Command): void {
  addSettingFlags(program.command('serve').description('Run the server'))
    .addHelpText(
      'after',
      '\nEach flag is also a variable, in the environment or ./.env: --mqtt-port is SIGNALBOX_MQTT_PORT.',
    )
    .addHelpText('after', '\nExample:\n  signalbox serve --tls-names signalbox.lan,192.168.1.20 --require-tls')
    .action((options) => serve(settingsFrom(options)))
}

async function serve(settings: Settings): Promise<void> {
  const { signal, stopped } = stopSignal()
  // Renewal hooks send SIGHUP at any time, also while the server starts, and unheard it would end the process.
  process.on('SIGHUP', () => {})
  // On a large machine V8 would let the heap grow to four times what is in use before it collects.
  setFlagsFromString('--heap-growing-percent=100')
  // Loading would grow the young generation to its full 32 MB, which only a busy server has a use for.
  setFlagsFromString('--semi-space-growth-factor=1')
  // Loaded here, so that the other commands start quickly.
  const [{ startServer }, { createLog }] = await Promise.all([
    import('../../server/server.js'),
    import('../../server/logger.js'),
  ])
  const log = await createLog(settings.logLevel)
  for (const name of unknownVariables())
    log.warn({}, `${name} is not a setting of the server; "signalbox serve --help" lists them`)
  const server = await startServer(settings, { log, signal }).catch((error) => {
    if (!signal.aborted) throw error
  })
  if (!server) return
  setFlagsFromString('--semi-space-growth-factor=2')
  process.on('SIGHUP', () => void server.reloadCertificate())
  // Standard output is kept for the log, and the token is kept out of it.
  console.error(banner(server, settings))
  log.info({ ports: server.ports }, 'Signalbox is ready')
  await stopped
  log.info({}, 'Shutting down')
  await server.stop()
  log.info({}, 'Stopped')
}
