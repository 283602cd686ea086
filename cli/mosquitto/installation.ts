import { quote } from '../../common/text.js'
import { type ReadBridge, readBridge } from './bridges.js'
import { type Config, type Option, readConfig } from './config.js'
import { faultAt, MosquittoFiles } from './files.js'
import { listenersOf, settingsFor } from './listeners.js'
import { type Logins, loginsOf } from './logins.js'

/** What a Mosquitto's files come to in Signalbox's terms. */
export interface Installation extends Logins {
  files: MosquittoFiles
  bridges: ReadBridge[]
  settings: Record<string, string>
}

const REASONS: [names: RegExp, reason: string][] = [
  [/^(persistence\w*|retained_persistence|autosave_\w+)$/, 'not needed: Signalbox always stores its state'],
  [/^(log_\w+|connection_messages|websockets_log_level)$/, 'Signalbox logs to its output, by SIGNALBOX_LOG_LEVEL'],
  [/^(pid_file|user)$/, 'not needed: this is up to the service manager'],
  [/^(cafile|capath|crlfile)$/, "not needed: a device's certificate is known by its fingerprint"],
  [/^(local_(username|password|clientid)|try_private)$/, 'not needed: a bridge is part of the server'],
  [/^bridge_capath$/, 'the bridge trusts the usual public CAs. For another, name it in bridge_cafile'],
  [/^bridge_insecure$/, "a bridge always checks the name in the other side's certificate"],
  [/^message_size_limit$/, 'the nearest setting is SIGNALBOX_MAX_PACKET_BYTES'],
  [/^max_connections$/, 'the nearest setting is SIGNALBOX_MAX_CONNECTIONS, for all ports together'],
  [/^clientid_prefixes$/, 'users may have any client id here, and anonymous clients stay shut out'],
  [/^include_dir$/, 'Mosquitto follows it only in the main file'],
  [/^(plugin_opt_)?(allow_anonymous|password_file|acl_file)$/, 'another line overrides it, or it is for no listener'],
  [/^(\w+_)?plugin(_\w+)?$|^auth_opt_/, "Mosquitto's plugins do not run here"],
]
/** Mosquitto would not start with these misspelt, and without them an import could grant more than was meant. */
const NEAR_MISS = /^(acl|passw|pw_?file|allow_?anon|per_?listener|include|require_?cert)/i

function reasonFor(option: Option): string {
  const { name } = option
  const known = REASONS.find(([names]) => names.test(name))
  if (known) return `${name}: ${known[1]}`
  const isExact = ['password', 'require_certificate'].includes(name)
  if (NEAR_MISS.test(name) && !isExact)
    throw faultAt(option, `Mosquitto has no option ${quote(/^[\w-]+=?/.exec(name)?.[0])}`)
  return /^[a-z][a-z\d_.]*$/.test(name) ? `${name}: Signalbox has no such option` : 'this line is not understood'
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
  return { files, ...logins, bridges, settings }
}
