import { SetupError } from '../../common/errors.js'
import { quote } from '../../common/text.js'
import { flagOf, SETTING_LIST, SETTINGS, type Setting, type SettingName, type Settings, variableOf } from './schema.js'

/** Settings by name, each as its value or as the text that a user would write. */
export type SettingsInput = { [Name in SettingName]?: Settings[Name] | string }
export type Variables = Record<string, string | undefined>

/** Takes each setting from `given`, else from `variables`, else its default. An empty value counts as unset. */
export function resolveSettings(given: SettingsInput, variables: Variables = {}): Settings {
  const unknown = Object.keys(given).find((name) => !Object.hasOwn(SETTINGS, name))
  if (unknown) throw new SetupError(`There is no setting ${quote(unknown)}`)
  const entries = SETTING_LIST.map(([name, setting]) => {
    const text = tidy(given[name]) ?? tidy(variables[variableOf(name)]) ?? setting.default
    return [name, text === undefined ? undefined : read(name, setting, text)]
  })
  return Object.fromEntries(entries) as Settings
}

/** Docker's env files keep the quotes that a shell would remove. */
export function tidy(value: unknown): string | undefined {
  const text = String(value ?? '').trim()
  return text.replace(/^(["'“”‘’])(.*)["'“”‘’]$/s, '$2').trim() || undefined
}

function read(name: string, { kind, secret }: Setting, text: string): unknown {
  let value: unknown
  try {
    value = kind.read(text)
  } catch {}
  if (value !== undefined) return value
  throw new SetupError(
    `${variableOf(name)} (${flagOf(name)}) must be ${kind.expected}${secret ? '' : `, not ${quote(text)}`}`,
  )
}
