import { type Command, Option } from 'commander'
import { readEnvironment } from '../server/settings/environment.js'
import { resolveSettings, type SettingsInput } from '../server/settings/resolve.js'
import { flagOf, SETTING_LIST, type SettingName, type Settings, variableOf } from '../server/settings/schema.js'

/** The agent's and the command line's, which may share a .env with the server. */
const OF_OTHER_COMMANDS = ['url', 'token', 'ca', 'id', 'cert', 'key', 'config', 'simulate', 'signingKey', 'stateDir']

/** Gives a command the flags of all settings, or of the named ones. */
export function addSettingFlags(command: Command, only?: SettingName[]): Command {
  for (const [name, setting] of SETTING_LIST) {
    if (only && !only.includes(name)) continue
    const { placeholder } = setting.kind
    const value = placeholder === 'true|false' ? `[${placeholder}]` : `<${placeholder}>`
    const about = setting.default === undefined ? setting.about : `${setting.about} (default: ${setting.default})`
    command.addOption(new Option(`${flagOf(name)} ${value}`, about))
  }
  return command
}

/** Flags come before the environment, and that before `./.env`. */
export function settingsFrom(options: Record<string, unknown>): Settings {
  const flags: SettingsInput = Object.fromEntries(SETTING_LIST.map(([name]) => [name, options[name]]))
  return resolveSettings(flags, readEnvironment())
}

/** `SIGNALBOX_…` variables that are no setting, most likely through a slip. */
export function unknownVariables(): string[] {
  const known = [...SETTING_LIST.map(([name]) => name), ...OF_OTHER_COMMANDS].map(variableOf)
  return Object.keys(readEnvironment()).filter((name) => !known.includes(name))
}
