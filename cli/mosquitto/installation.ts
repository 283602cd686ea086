import { variableOf } from '../../server/settings/schema.js'
import { type ReadBridge, readBridge } from './bridges.js'
import { type Config, readConfig } from './config.js'
import { differencesOf } from './differences.js'
import { MosquittoFiles } from './files.js'
import { listenersOf } from './listeners.js'
import { type Logins, loginsOf } from './logins.js'
import { reasonFor } from './options.js'
import { settingsFor } from './settings.js'

/** What a Mosquitto's files come to in Signalbox's terms. */
export interface Installation extends Logins {
  files: MosquittoFiles
  bridges: ReadBridge[]
  /** By variable. */
  settings: Record<string, string>
  differences: string[]
}

function remarkOnTheRest(files: MosquittoFiles, { all }: Config): void {
  for (const option of all) if (!option.isHandled) files.remark(option, reasonFor(option))
}

export function readInstallation(main: string): Installation {
  const files = new MosquittoFiles(main)
  const config = readConfig(files, main)
  const listeners = listenersOf(config)
  const logins = loginsOf(files, config, listeners)
  const settings = settingsFor(files, config, listeners)
  const bridges = config.bridges.flatMap((section) => readBridge(files, section))
  remarkOnTheRest(files, config)
  const variables = Object.fromEntries(Object.entries(settings).map(([name, value]) => [variableOf(name), value]))
  const differences = differencesOf({ config, listeners, logins, settings })
  return { files, ...logins, bridges, settings: variables, differences }
}
